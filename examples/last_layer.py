"""Refit a network's last layer: ridge regression from its hidden units to all ten classes at once.

The images are the 1,797 handwritten digits that scikit-learn ships (E. Alpaydin and C. Kaynak, UCI).
"""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

import sketchless

images, digits = load_digits(return_X_y=True)
train, test, train_digits, test_digits = train_test_split(images / 16, digits, random_state=0)

network = MLPClassifier([128], random_state=0)
for _ in range(10):  # epochs: training is cut short, which leaves the last layer something to gain
    network.partial_fit(train, train_digits, classes=range(10))
print(f"{'the network as trained':26}accuracy {network.score(test, test_digits):.1%}")


def hidden(pixels):
    return np.maximum(pixels @ network.coefs_[0] + network.intercepts_[0], 0)


def refit(**options):
    """One sketch, or one Gram matrix, serves all ten outputs."""
    layer = sketchless.solve(hidden(train), np.eye(10)[train_digits], l2=1, seed=0, **options)
    accuracy = np.mean(layer.predict(hidden(test)).argmax(axis=1) == test_digits)
    print(f"{'refitted by ' + layer.method:26}accuracy {accuracy:.1%}, gap {layer.gap:.1e}")
    return layer


rough = refit(method="average", sketch_size=400, workers=16)
exact = refit()
