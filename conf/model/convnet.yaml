# A ConvNet on raw windows.
name: convnet
head: {convnet: {filters: 64, epochs: 12}}
