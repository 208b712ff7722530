"""Run by a peer's own Python: fits the arrays in a file, and prints the results as JSON."""

import json
import sys
import time

import numpy as np


def fdapy(data):
    from FDApy import IrregularFunctionalData
    from FDApy.preprocessing import UFPCA
    from FDApy.representation import DenseArgvals, IrregularArgvals, IrregularValues

    rows = dict(enumerate(np.flatnonzero(data["id"] == label) for label in np.unique(data["id"])))
    times = IrregularArgvals({n: DenseArgvals({"input_dim_0": data["t"][own]}) for n, own in rows.items()})
    curves = IrregularFunctionalData(times, IrregularValues({n: data["y"][own] for n, own in rows.items()}))
    began, fpca = time.perf_counter(), UFPCA(method="covariance", n_components=int(data["components"]))
    fpca.fit(curves, method_smoothing="PS")
    scores = fpca.transform(curves, method="PACE", method_smoothing="PS")
    found = {"seconds": time.perf_counter() - began, "eigenvalues": fpca.eigenvalues, "scores": scores}
    return found | {
        "t": fpca.mean.argvals["input_dim_0"],
        "mean": fpca.mean.values[0],
        "functions": fpca.eigenfunctions.values,
    }


def skfda(data):
    from skfda import FDataGrid
    from skfda.preprocessing.dim_reduction import FPCA
    from skfda.representation.basis import BSplineBasis

    began = time.perf_counter()
    fpca = FPCA(int(data["components"])).fit(FDataGrid(data["y"], data["t"]).to_basis(BSplineBasis(n_basis=12)))
    return {"seconds": time.perf_counter() - began, "eigenvalues": fpca.explained_variance_}


if __name__ == "__main__":
    arrays = dict(np.load(sys.argv[2]))
    results = [{"fdapy": fdapy, "skfda": skfda}[sys.argv[1]](arrays) for _ in range(int(arrays.get("repeats", 1)))]
    print(
        json.dumps({key: np.asarray(value).tolist() for key, value in min(results, key=lambda r: r["seconds"]).items()})
    )
