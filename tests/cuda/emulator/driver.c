/* A stand-in for libcuda, with what Triton needs to load and launch a kernel. 0 means success. */
#include <stdint.h>

typedef struct {
  unsigned id, padding;
  int value, rest[15];
} Attribute;

typedef struct {
  unsigned grid[3], block[3], shared_bytes;
  void *stream;
  Attribute *attributes;
  unsigned attribute_count;
} Config;

/* These are set from Python. */
int (*on_launch)(uint64_t function, unsigned programs, unsigned threads, unsigned shared_bytes,
                 int is_cooperative, void **arguments);
char last_error[512];
int processors;

enum { COOPERATIVE = 2, MOST_THREADS = 0, PROCESSORS = 16, MOST_SHARED_BYTES = 97 };
enum { INVALID_VALUE = 1 };

int cuLaunchKernelEx(Config *config, uint64_t function, void **arguments, void **extra) {
  int is_cooperative = 0;
  for (unsigned i = 0; i < config->attribute_count; i++)
    is_cooperative |= config->attributes[i].id == COOPERATIVE && config->attributes[i].value;
  if (config->grid[1] * config->grid[2] != 1) return INVALID_VALUE;
  return on_launch(function, config->grid[0], config->block[0], config->shared_bytes,
                   is_cooperative, arguments);
}

int cuLaunchKernel(uint64_t function, unsigned x, unsigned y, unsigned z, unsigned threads,
                   unsigned threads_y, unsigned threads_z, unsigned shared_bytes, void *stream,
                   void **arguments, void **extra) {
  Config config = {{x, y, z}, {threads, threads_y, threads_z}, shared_bytes};
  return cuLaunchKernelEx(&config, function, arguments, extra);
}

int cuDeviceGetAttribute(int *value, int attribute, int device) {
  *value = attribute == PROCESSORS ? processors : attribute == MOST_SHARED_BYTES ? 65536 : 32;
  return 0;
}

static uint64_t modules;

#define ANSWER(name, parameters, effect) int name parameters { effect; return 0; }
ANSWER(cuModuleLoadData, (uint64_t *module, void *code), *module = ++modules)
ANSWER(cuModuleGetFunction, (uint64_t *function, uint64_t module, char *name), *function = module)
ANSWER(cuFuncGetAttribute, (int *value, int which, void *f), *value = which == MOST_THREADS ? 1024 : 0)
ANSWER(cuPointerGetAttribute, (uint64_t *on_device, int which, uint64_t host), *on_device = host)
ANSWER(cuGetErrorString, (int code, char **text), *text = last_error)
ANSWER(cuCtxGetCurrent, (uint64_t *context), *context = 1)
ANSWER(cuCtxGetDevice, (int *device), *device = 0)
ANSWER(cuDeviceGet, (int *device, int number), *device = 0)
ANSWER(cuDriverGetVersion, (int *version), *version = 13000)
ANSWER(cuStreamIsCapturing, (void *stream, int *status), *status = 0)

#define IGNORE(name) int name(void) { return 0; }
IGNORE(cuInit) IGNORE(cuModuleUnload) IGNORE(cuFuncSetAttribute) IGNORE(cuFuncSetCacheConfig)

/* Triton links to these, but has no need of them here. */
#define REFUSE(name) int name(void) { return INVALID_VALUE; }
REFUSE(cuCtxSetCurrent) REFUSE(cuCtxGetLimit) REFUSE(cuCtxSetLimit) REFUSE(cuDevicePrimaryCtxRetain)
REFUSE(cuPointerGetAttributes) REFUSE(cuDeviceGetCount)
