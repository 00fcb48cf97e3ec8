"""Kernel RankSVM on MQ2008, fold 1, beside LightGBM's ranker: quality and time."""

from collections.abc import Callable

import lightgbm
import numpy as np

from benchmarks.common import DATA, hardware, report, time_interleaved
from freshrank.models.arrays import Array
from freshrank.models.kernels.threads import cpu_limit
from freshrank.models.ranksvm.estimator import KernelRankSVM
from tests.models import mq2008

C, GAMMA = 0.25, 2**-5
# Small trees order the validation set's pairs better than the default ones.
LIGHTGBM = {"objective": "lambdarank", "num_leaves": 7, "learning_rate": 0.05}


def _dataset(features: Array, labels: Array, queries: Array) -> lightgbm.Dataset:
    order = np.argsort(queries, kind="stable")
    sizes = np.unique(queries, return_counts=True)[1]
    return lightgbm.Dataset(features[order], labels[order], group=sizes)


def main() -> None:
    if not (DATA / "mq2008").exists():
        raise SystemExit(f"mq2008 is not in {DATA}; set FRESHRANK_TEST_DATA")
    train, (features, *truth) = mq2008.read("train"), mq2008.read("test")

    def boosted() -> Array:
        settings = LIGHTGBM | {"num_threads": cpu_limit(), "verbose": -1}
        model = lightgbm.train(settings, _dataset(*train))
        return np.asarray(model.predict(features))

    def exact(model: KernelRankSVM) -> Callable[[], Array]:
        return lambda: model.fit(*train).predict(features)

    contenders = {
        "LightGBM, 100 trees": boosted,
        "RBF": exact(KernelRankSVM(C, GAMMA)),
        "RBF within 64 MiB": exact(KernelRankSVM(C, GAMMA, memory_bytes=64 << 20)),
        "linear": exact(KernelRankSVM(C, kernel="linear")),
    }
    print(hardware())
    print(f"{'MQ2008, fold 1, test set':<36}pairwise accuracy  mean NDCG")
    for name, run in contenders.items():
        scores = run()
        accuracy, ndcg = mq2008.pairwise_accuracy(scores, *truth), mq2008.mean_ndcg(scores, *truth)
        print(f"  {name:<34}{accuracy:17.3f}{ndcg:11.3f}", flush=True)
    report("Fit and predict", time_interleaved(contenders, repeats=3, warm_up=False))


if __name__ == "__main__":
    main()
