# Written by `python -m torchsep.experiments.counting`.
pattern: 0.21
following: -5.75
together: 2.452
onsets: 13.819
narrowness: 14.724
size: 4.567
delays: 1.349
noise: -18.851
count: -1.304
bias: -21.101
array pattern: -0.543
array following: 1.541
array together: -5.569
array onsets: -2.467
array narrowness: -1.62
array size: 1.509
array delays: 0.094
array noise: 7.89
array count: 0.306
array bias: 0.608
