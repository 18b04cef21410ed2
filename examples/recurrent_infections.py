"""Does gamma interferon prevent serious infections in chronic granulomatous disease?"""

import riskset as rs

cgd = rs.datasets.load("cgd")
print(rs.datasets.describe("cgd"), end="\n\n")

print("== Time to the first infection ==\n")
first = cgd[cgd["enum"] == 1]
print(rs.KaplanMeier("Surv(tstop, status) ~ treat").fit(first), end="\n\n")
print(rs.logrank_test("Surv(tstop, status) ~ treat", first), end="\n\n")

print("== All infections: the mean number for each patient ==\n")
mean = rs.NelsonAalen("Surv(tstart, tstop, status) ~ treat", id="id", robust=True).fit(cgd)
print(mean.at([100, 200, 300]).round(3).to_string(index=False), end="\n\n")

print("== All infections: rate ratios ==\n")
formula = "Surv(tstart, tstop, status) ~ treat + age + inherit + steroids + strata(hos.cat)"
fit = rs.AndersenGill(formula, id="id").fit(cgd)
print(fit, end="\n\n")

effect = fit.summary().loc["treat[T.rIFN-g]"]
print(
    f"Interferon multiplies the rate of infection by {effect.hazard_ratio:.2f} "
    f"(95% limits {effect.lower:.2f} to {effect.upper:.2f})."
)
