# Written by `python -m torchsep.experiments.counting`.
pattern: 0.5
following: -5.269
together: 0.489
onsets: 13.767
narrowness: 15.338
size: 3.674
delays: 2.193
count: -0.818
bias: -21.889
array pattern: -1.088
array following: -2.337
array together: -3.318
array onsets: 0.011
array narrowness: -3.154
array size: -0.4
array delays: -0.319
array count: 0.126
array bias: 0.264
