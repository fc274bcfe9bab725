"""Train and test a model, or run a study: python train.py model=argarch_mlp"""

from emgtorch.cli.train import main

if __name__ == "__main__":
    main()
