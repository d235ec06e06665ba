"""Published studies with doses, differential equations or censoring, as a user would fit them.

Each function takes the path of a study's data, and returns the estimator, X and y.
"""

import numpy as np
import pandas as pd

from sksmsn import SMSNNLMERegressor, curves, dosing


def normal(eta, **options):
    options = {"covariance": "diag", "group_col": "ID", "distribution": "normal"} | options
    return SMSNNLMERegressor(eta, **options)


def pheno_nlme(path):
    X, y = dosing.read_records(path, {"ID": "Subject", "AMT": "dose", "DV": "conc"})
    return normal(curves.compartments(1)), X, y


def theo_md(path):
    return normal(curves.compartments(1, oral=True)), *dosing.read_records(path)


def pheno_nonmem(path):
    X, y = dosing.read_records(path)
    curve = curves.compartments(
        1, cl=lambda log_cl, WGT: np.exp(log_cl) * WGT, v=lambda log_v, WGT: np.exp(log_v) * WGT
    )
    model = normal(curve, covariates={"log_v": ["low"]}, error_model="proportional")
    return model, X.assign(low=1.0 * (X["APGR"] < 5)), y


def infusion_covariates(path):
    X, y = dosing.read_records(path)
    X = X.assign(log_wt=np.log(X["WT"] / 70), log_age=np.log(X["AGE"] / 50))
    covariates = {name: ["log_wt", "log_age", "SEX"] for name in ("log_cl", "log_v")}
    options = {"covariates": covariates, "covariance": "full", "error_model": "proportional"}
    return normal(curves.compartments(1), **options), X, y


def infusion_2cpt(path):
    X, y = dosing.read_records(path, {"SS": None, "II": None})
    return normal(curves.compartments(2), error_model="proportional"), X, y


def moxonidine_ss(path):
    X, y = dosing.read_records(path, {"EVID": None, "CMT": None})
    curve = curves.compartments(1, oral=True, output=lambda C: np.log(C if C > 0 else 0.025))
    return normal(curve, covariance=[["log_cl", "log_v"], ["log_ka"]]), X.drop(columns="CMT"), y


def pheno_monolix(path):
    X, y = dosing.read_records(path, {"AMT": "DOSE", "DV": "CONC"})
    X = X.assign(high=1.0 * (X["APGAR"] >= 8), low=1.0 * (X["APGAR"] <= 3))
    curve = curves.compartments(1, cl=lambda log_k, log_v: np.exp(log_k + log_v))
    options = {"init": {"log_k": np.log(0.01)}, "covariates": {"log_v": ["high", "low"]}}
    return normal(curve, error_model="proportional", **options), X, y


def saturable(t, A, log_vm, log_km, log_v):
    C = A[0] / np.exp(log_v)
    return (-np.exp(log_vm) * C / (np.exp(log_km) + C),)


def bolus_mm(path):
    curve = curves.ode(saturable, lambda A, log_v: A[0] / np.exp(log_v), 1)
    init = {"log_vm": 7, "log_km": 5.7, "log_v": 4.5}
    return normal(curve, init=init, error_model="proportional"), *dosing.read_records(path)


def oral_mm(path):
    def rates(t, A, log_vm, log_km, log_v, log_ka):
        absorbed, C = np.exp(log_ka) * A[0], A[1] / np.exp(log_v)
        return -absorbed, absorbed - np.exp(log_vm) * C / (np.exp(log_km) + C)

    curve = curves.ode(rates, lambda A, log_v: A[1] / np.exp(log_v), 2)
    init = {"log_vm": 7, "log_km": 5.7, "log_v": 4.5, "log_ka": 0.2}
    return normal(curve, init=init, error_model="proportional"), *dosing.read_records(path)


def warfarin_turnover(path):
    def rates(t, A, ktr, ka, cl, v, emax, ec50, kout, e0):
        moved, absorbed, C = np.exp(ktr) * A[0], np.exp(ka) * A[1], A[2] / np.exp(v)
        made = np.exp(e0) * (1 - C / (np.exp(ec50) + C) / (1 + np.exp(-emax)))
        return -moved, moved - absorbed, absorbed - np.exp(cl) * C, np.exp(kout) * (made - A[3])

    curve = curves.ode(
        rates, lambda A, v, DVID: A[2] / np.exp(v) if DVID == 1 else A[3], 4,
        initial=lambda e0: (0.0, 0.0, 0.0, np.exp(e0)),
    )  # fmt: skip
    start = {"ktr": 1, "ka": 1, "cl": 0.1, "v": 10, "emax": 4, "ec50": 0.5, "kout": 0.05, "e0": 100}
    init = {name: np.log(value) for name, value in start.items()}
    model = normal(curve, init=init, error_model="combined", error_by="DVID")
    return model, *dosing.read_records(path)


def tmdd(path):
    def rates(t, A, vc, k10, k12, k21, vm, kmc, k03, k30):
        bound = A[0] * A[2] / (A[0] + np.exp(kmc + vc))
        flow = np.exp(k12) * A[0] - np.exp(k21) * A[1]
        drug = -np.exp(k10) * A[0] - flow - np.exp(vm) * bound
        return drug, flow, np.exp(k03) - np.exp(k30) * (A[2] - bound) - np.exp(vm) * bound

    curve = curves.ode(
        rates, lambda A, vc, CMT: (A[0] if CMT == 1 else A[2]) / np.exp(vc), 3,
        initial=lambda k03, k30: (0.0, 0.0, np.exp(k03 - k30)),
    )  # fmt: skip
    init = dict.fromkeys(["vc", "k10", "k12", "k21", "vm", "kmc", "k03", "k30"], 1.5)
    model = normal(curve, init=init, covariance="full", error_model="proportional", error_by="CMT")
    return model, *dosing.read_records(path)


def uti_normal(path):
    data = pd.read_csv(path).dropna(subset="RNA")
    y = np.log10(data["RNA"])
    visits = pd.get_dummies(data["Fup"], prefix="month", drop_first=True, dtype=float)
    X = visits.assign(ID=data["Patid"], limit=y.where(data["RNAcens"] == 1))
    return normal(None, lower_limit="limit"), X, y


def uti_t(path):
    model, X, y = uti_normal(path)
    return model.set_params(distribution="t", nu=9), X, y


def pk_m3(path):
    curve = curves.compartments(2, output=np.log)
    X, y = dosing.read_records(path, {"DV": "LOGC"})
    return normal(curve, covariance="full", lower_limit=-3.5), X, y


def actg315(path):
    def decay(Day, p1, l1, p2, l2):
        return np.log10(np.exp(p1 - np.exp(l1) * Day) + np.exp(p2 - np.exp(l2) * Day))

    data = pd.read_csv(path).query("Day <= 91")
    init = {"p1": 11.5, "l1": -1, "p2": 7.5, "l2": -3.5}
    return normal(decay, init=init, group_col="Patid", lower_limit=2), data, data["log10.RNA."]


STUDIES = [
    pheno_nlme, theo_md, pheno_nonmem, infusion_covariates, infusion_2cpt, moxonidine_ss,
    pheno_monolix, uti_normal, uti_t, pk_m3, actg315, bolus_mm, oral_mm, warfarin_turnover, tmdd,
]  # fmt: skip
