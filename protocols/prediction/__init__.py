"""The MAP step: any agent answers for any point, by asking the owners of the sensors around it.

It imports the rest of `protocols`, and `model`.
"""

from .points import predict
from .queries import box_of, reply

__all__ = ["box_of", "predict", "reply"]
