"""An accelerator whose tensors wrap CPU tensors, and which is as strict as a real one.

It refuses mixed devices and copies that do not wait for their source, and can refuse float64.
"""

import gc

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchstable._kernels.dispatch.registration import Operator

torch.utils.backend_registration._setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)
aten = torch.ops.aten
_WAITS = {aten._local_scalar_dense, aten.nonzero, aten._unique2, aten.equal, aten.masked_select}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64 and not Device.has_float64:
            raise TypeError("this device has no float64")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        wrapper = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        wrapper.values_ = values
        return wrapper

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"OnDevice({self.values_!r})"

    def __deepcopy__(self, memo):
        return OnDevice(self.values_.clone())

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class Device(TorchDispatchMode):
    """Makes the device usable, and records its operations, copies and waits in `events`."""

    has_float64, events = True, []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _run(function, args, kwargs):
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    target, packet = kwargs.get("device"), function.overloadpacket
    starts_here = any(isinstance(each, OnDevice) for each in tensors)
    ends_here = starts_here if target is None else torch.device(target).type == DEVICE.type
    if not (starts_here or ends_here):
        return function(*args, **kwargs)
    if function.namespace == "torchstable":
        assert all(isinstance(each, OnDevice) for each in tensors), f"mixed devices in {function}"
        with Device():
            return _OPERATORS[packet.__name__].run_flat(*args)
    if function._can_decompose():
        with Device():
            return function.decompose(*args, **kwargs)

    event = "wait" if packet in _WAITS else None if function.is_view else "operation"
    if packet in (aten._to_copy, aten.copy_):
        if packet is aten.copy_:
            ends_here = isinstance(args[0], OnDevice)
        if isinstance(args[packet is aten.copy_], OnDevice) != ends_here:
            assert True not in (kwargs.get("non_blocking"), *args[2:]), "a copy that does not wait"
            event = "copy" if ends_here else "wait"
    elif starts_here and not (
        packet in (aten.index, aten.index_put_) and isinstance(args[0], OnDevice)
    ):
        assert all(isinstance(each, OnDevice) or each.ndim == 0 for each in tensors), (
            f"mixed devices in {function}"
        )
    Device.events.append(event)

    plain_args, plain_kwargs = tree_map_only(OnDevice, lambda each: each.values_, (args, kwargs))
    result = function(*plain_args, **plain_kwargs | ({} if target is None else {"device": "cpu"}))
    if packet.__name__.endswith("_") and function._schema.is_mutable:
        return args[0]
    with torch.inference_mode(torch.is_inference_mode_enabled() and not function.is_view):
        return tree_map_only(torch.Tensor, OnDevice, result) if ends_here else result


_OPERATORS = {
    each.name: each
    for each in gc.get_objects()
    if type(each) in (Operator, *Operator.__subclasses__())
}
