pattern: 0.7
following: -12.07
together: 7.93
onsets: 3.31
narrowness: 15.18
size: 6.02
delays: 1.77
count: 0
bias: -16.97
array pattern: 0
array following: 0
array together: 0
array onsets: 0
array narrowness: 0
array size: 0
array delays: 0
array count: 0
array bias: 0
