"""Scores of separated sources against the true ones, in decibels."""

from torchsep.metrics.bss_eval import ImageScores, SourceScores, bss_eval_images, bss_eval_sources
from torchsep.metrics.ratios import nsdr, si_sdr

__all__ = ["ImageScores", "SourceScores", "bss_eval_images", "bss_eval_sources", "nsdr", "si_sdr"]
