needs: --estimates, from any separator
good_for: cleaning up stems; mends leakage, levels and masks, and leaves good stems alone
layers: [bleed, refilter]
