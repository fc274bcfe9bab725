# The fusion paper's baseline: every modality's features, side by side.
name: concatenated_qda
features: [fusion_time]
head: qda
modalities: all
preprocess: []
