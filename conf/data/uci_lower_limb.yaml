name: uci_lower_limb
root: null
