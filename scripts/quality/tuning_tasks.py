"""Small tuning tasks on scikit-learn's own data sets. Each value is a loss on held-out rows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn import datasets
from sklearn.decomposition import PCA
from sklearn.ensemble import GradientBoostingRegressor, RandomForestClassifier
from sklearn.linear_model import SGDClassifier
from sklearn.metrics import log_loss
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC, SVR

from jaxde import Choice, Integer, Real

SCALERS = {"standard": StandardScaler, "range": MinMaxScaler}


class Task(NamedTuple):
    """The variables, and the loss as a function of their values."""

    space: dict[str, Any]
    loss: Callable[..., float]


@functools.cache
def split(name: str, training: int, testing: int) -> tuple[np.ndarray, ...]:
    x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    rows = np.random.default_rng(0).permutation(len(x))
    train, test = rows[:training], rows[training : training + testing]
    return x[train], y[train], x[test], y[test]


def error_rate(model: Any, x: Any, y: Any, x_test: Any, y_test: Any) -> float:
    return np.mean(model.fit(x, y).predict(x_test) != y_test)


def squared_error(model: Any, x: Any, y: Any, x_test: Any, y_test: Any) -> float:
    return np.mean((model.fit(x, y).predict(x_test) - y_test) ** 2)


def cross_entropy(model: Any, x: Any, y: Any, x_test: Any, y_test: Any) -> float:
    return log_loss(y_test, model.fit(x, y).predict_proba(x_test))


def svc(scaler: str, C: float, kernel: dict) -> float:
    model = make_pipeline(SCALERS[scaler](), SVC(C=C, max_iter=2000, **kernel))
    return error_rate(model, *split("digits", 150, 700))


def boosting(**settings: Any) -> float:
    model = GradientBoostingRegressor(random_state=0, **settings)
    return squared_error(model, *split("diabetes", 220, 222))


def sgd(penalty: dict, schedule: dict, **settings: Any) -> float:
    model = SGDClassifier(max_iter=5, tol=None, random_state=0, **penalty, **schedule, **settings)
    return error_rate(make_pipeline(MinMaxScaler(), model), *split("digits", 300, 1400))


def neighbours(scaler: str, components: int, whiten: bool, **settings: Any) -> float:
    reduced = PCA(components, whiten=whiten, svd_solver="full")
    model = KNeighborsClassifier(algorithm="brute", **settings)
    model = make_pipeline(SCALERS[scaler](), reduced, model)
    return error_rate(model, *split("digits", 200, 900))


def forest(sampling: dict, **settings: Any) -> float:
    model = RandomForestClassifier(8, random_state=0, **sampling, **settings)
    return cross_entropy(model, *split("breast_cancer", 200, 369))


def svr(scaler: str, kernel: dict, **settings: Any) -> float:
    model = make_pipeline(SCALERS[scaler](), SVR(max_iter=5000, **kernel, **settings))
    return squared_error(model, *split("diabetes", 220, 222))


def network(width: int, solver: dict, **settings: Any) -> float:
    model = MLPClassifier((width,), max_iter=8, random_state=0, **solver, **settings)
    return cross_entropy(make_pipeline(MinMaxScaler(), model), *split("digits", 250, 500))


SCALER, GAMMA = Choice(list(SCALERS)), Real(1e-5, 10, log=True)
KERNEL = Choice(
    [
        {"kernel": "linear"},
        {"kernel": "rbf", "gamma": GAMMA},
        {"kernel": "poly", "gamma": GAMMA, "degree": Integer(2, 5), "coef0": Real(0, 2)},
        {"kernel": "sigmoid", "gamma": GAMMA, "coef0": Real(-1, 1)},
    ]
)
STEP = Real(1e-4, 10, log=True)

# The recipe's settings were chosen on these.
TUNING = {
    "svc": Task({"scaler": SCALER, "C": Real(1e-3, 1e3, log=True), "kernel": KERNEL}, svc),
    "boosting": Task(
        {
            "loss": Choice(["squared_error", "huber"]),
            "n_estimators": Integer(2, 16),
            "learning_rate": Real(0.01, 1, log=True),
            "max_depth": Integer(1, 6),
            "min_samples_leaf": Integer(1, 60, log=True),
            "subsample": Real(0.2, 1),
            "max_features": Real(0.1, 1),
        },
        boosting,
    ),
    "sgd": Task(
        {
            "loss": Choice(["hinge", "log_loss", "modified_huber", "perceptron"]),
            "alpha": Real(1e-7, 1, log=True),
            "average": Choice([False, True]),
            "penalty": Choice(
                [
                    {"penalty": "l2"},
                    {"penalty": "l1"},
                    {"penalty": "elasticnet", "l1_ratio": Real(0, 1)},
                ]
            ),
            "schedule": Choice(
                [
                    {"learning_rate": "optimal"},
                    {"learning_rate": "constant", "eta0": STEP},
                    {"learning_rate": "invscaling", "eta0": STEP, "power_t": Real(0.1, 0.9)},
                ]
            ),
        },
        sgd,
    ),
}
CONFIRMING = {
    "neighbours": Task(
        {
            "scaler": SCALER,
            "components": Integer(2, 50),
            "whiten": Choice([False, True]),
            "n_neighbors": Integer(1, 50, log=True),
            "weights": Choice(["uniform", "distance"]),
            "metric": Choice(["euclidean", "manhattan", "cosine"]),
        },
        neighbours,
    ),
    "forest": Task(
        {
            "criterion": Choice(["gini", "entropy"]),
            "max_depth": Integer(1, 12),
            "min_samples_leaf": Integer(1, 50, log=True),
            "max_features": Real(0.03, 1),
            "ccp_alpha": Real(1e-5, 0.3, log=True),
            "sampling": Choice(
                [{"bootstrap": False}, {"bootstrap": True, "max_samples": Real(0.1, 1)}]
            ),
        },
        forest,
    ),
    "svr": Task(
        {
            "scaler": SCALER,
            "C": Real(0.01, 1e4, log=True),
            "epsilon": Real(0.1, 100, log=True),
            "kernel": KERNEL,
        },
        svr,
    ),
    "network": Task(
        {
            "width": Integer(4, 64, log=True),
            "activation": Choice(["relu", "tanh", "logistic"]),
            "alpha": Real(1e-6, 10, log=True),
            "batch_size": Integer(25, 250, log=True),
            "learning_rate_init": Real(1e-4, 1, log=True),
            "solver": Choice(
                [
                    {"solver": "adam", "beta_1": Real(0.5, 0.99)},
                    {"solver": "sgd", "momentum": Real(0, 0.99)},
                ]
            ),
        },
        network,
    ),
}
TASKS = TUNING | CONFIRMING
