"""Training models on a corpus of any size, in one process or many.

To add a kind of model, subclass `models.Part` for what is learned, and `Trainer` for how.
"""

from torchsep.training import learners as learners  # importing a trainer registers its kind
from torchsep.training.corpus import Clip, Corpus
from torchsep.training.network import trainer as _network  # noqa: F401
from torchsep.training.survey import mixtures as _survey  # noqa: F401
from torchsep.training.trainer import Trainer, Training
from torchsep.training.voice import segmenter as segmenter

__all__ = ["Clip", "Corpus", "Trainer", "Training"]
