"""What a source sounds like and where it is, as frozen dataclasses that `fit` returns.

Data is a power spectrogram (..., frame, freq) or a mixture's STFT (..., channel, frame, freq), at any level, as an
array or tensor. Leading axes are a batch, with a model for each item. `noise` is a variance: a number, or shaped
(..., frame, freq). A log-likelihood is the mean over points, shaped (...).
"""

from torchsep.models import network as network  # importing a kind of model registers it
from torchsep.models import survey as survey
from torchsep.models import voice as voice
from torchsep.models.ar import AR
from torchsep.models.base import Fitted
from torchsep.models.codebooks.codebook import Codebook
from torchsep.models.dictionary import Dictionary
from torchsep.models.gmm import GMM, GSMM
from torchsep.models.lgm import LGM
from torchsep.models.mnmf import MNMF
from torchsep.models.nmf import NMF
from torchsep.models.parts import Part
from torchsep.models.spatial.base import Posterior
from torchsep.models.spatial.demixed import Demixed
from torchsep.models.spatial.full_rank import FullRank
from torchsep.models.spatial.ild_ipd import IldIpd
from torchsep.models.spatial.rank_one import RankOne

__all__ = [
    "AR",
    "GMM",
    "GSMM",
    "LGM",
    "MNMF",
    "NMF",
    "Codebook",
    "Demixed",
    "Dictionary",
    "Fitted",
    "FullRank",
    "IldIpd",
    "Part",
    "Posterior",
    "RankOne",
]
