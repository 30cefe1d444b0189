"""Scores of separated sources against the true ones, in decibels, and of who sounds when."""

from torchsep.metrics.bss_eval import ImageScores, SourceScores, bss_eval_images, bss_eval_sources
from torchsep.metrics.detection import DetCurve, det_curve
from torchsep.metrics.diarisation import DiarisationScores, diarisation_error
from torchsep.metrics.ratios import nsdr, si_sdr

__all__ = [
    "DetCurve",
    "DiarisationScores",
    "ImageScores",
    "SourceScores",
    "bss_eval_images",
    "bss_eval_sources",
    "det_curve",
    "diarisation_error",
    "nsdr",
    "si_sdr",
]
