"""An alarm for drift: `statistics` describes each example, and `betting` tests their order."""

from torchstable._heads.drift.monitor import DriftMonitor

__all__ = ["DriftMonitor"]
