# Times one R call on one workload, and prints JSON. Arguments: contender, call, data file, seconds to spend.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
patience <- as.numeric(arguments[4])

columns <- readLines(paste0(arguments[3], ".names"))
values <- readBin(arguments[3], "double", file.size(arguments[3]) / 8)
data <- setNames(as.data.frame(matrix(values, ncol = length(columns))), columns)
rm(values)
covariates <- grep("^x", columns, value = TRUE)
outcome <- if ("start" %in% columns) "Surv(start, stop, event)" else "Surv(time, event)"
# Made only when used: R cannot parse a formula of 20,000 terms.
delayedAssign("model", reformulate(covariates, str2lang(outcome)))
coef_and_se <- function(fit) c(fit$coefficients, sqrt(diag(fit$var)))
steps_at <- function(steps) steps[findInterval(c(100, 1000, 2000), steps[, 1]), 2]
episodes <- function() sequence(rle(data$id)$lengths)
delayedAssign("state_model", reformulate(covariates, str2lang(sub("event", "to", outcome))))
with_states <- function() {
  if (!"state" %in% columns) data <- transform(data, id = seq_along(to), state = "well")
  transform(data, to = factor(to), state = factor(state))
}

# Each entry prepares what is not timed, and returns the call and the reader of its answer.
calls <- list(
  cox = function() list(function() coxph(model, data), coef_and_se),
  lasso = function() {
    x <- as.matrix(data[covariates])
    y <- Surv(data$time, data$event)
    last <- if (ncol(x) > nrow(x)) 0.1 else 0.01
    glmnet::glmnet.control(fdev = 0, devmax = 1)
    list(
      function() glmnet::glmnet(x, y, family = "cox", lambda.min.ratio = last),
      function(fit) fit$beta[, ncol(fit$beta)], "glmnet"
    )
  },
  bare_cox = function() {
    x <- as.matrix(data[covariates])
    y <- Surv(data$time, data$event)
    bare <- function() {
      coxph.fit(x, y, NULL, NULL, NULL, coxph.control(), NULL, "efron", NULL, resid = FALSE)
    }
    list(bare, coef_and_se)
  },
  discrete = function() list(function() coxph(model, data, ties = "exact"), coef_and_se),
  weibull = function() {
    list(function() survreg(model, data), function(fit) head(coef_and_se(fit), -1))
  },
  andersen_gill = function() list(function() coxph(model, data, cluster = id), coef_and_se),
  pwp_total = function() {
    data$episode <- episodes()
    stratified <- update(model, ~ . + strata(episode))
    list(function() coxph(stratified, data, cluster = id), coef_and_se)
  },
  pwp_gap = function() {
    data$episode <- episodes()
    stratified <- update(model, Surv(stop - start, event) ~ . + strata(episode))
    list(function() coxph(stratified, data, cluster = id), coef_and_se)
  },
  wlw = function() {
    episode <- episodes()
    records <- do.call(rbind, lapply(1:3, function(k) {
      own <- !duplicated(data$id[episode <= k], fromLast = TRUE)
      transform(data[episode <= k, ][own, ], event = event * (episode[episode <= k][own] == k), k = k)
    }))
    stratified <- update(model, Surv(stop, event) ~ . + strata(k))
    list(function() coxph(stratified, records, cluster = id), coef_and_se)
  },
  frailty = function() {
    shared <- update(model, ~ . + frailty(id))
    list(function() coxph(shared, data), function(fit) c(coef(fit), fit$history[[1]]$theta))
  },
  mean_function = function() {
    suppressMessages(library(mets))
    mean <- function() robust.phreg(phreg(Surv(start, stop, event) ~ cluster(id), data), fixbeta = 1)
    list(mean, function(fit) c(steps_at(fit$cumhaz), steps_at(fit$robse.cumhaz)), "mets")
  },
  cook_lawless = function() {
    suppressMessages(library(mets))
    mean <- function() {
      recurrentMarginal(
        phreg(Surv(start, stop, event) ~ cluster(id), data),
        phreg(Surv(start, stop, death) ~ cluster(id), data)
      )
    }
    list(mean, function(fit) c(steps_at(fit$cumhaz), steps_at(fit$se.cumhaz)), "mets")
  },
  ghosh_lin = function() {
    suppressMessages(library(mets))
    data$status <- data$event + 2 * data$death
    weighted <- reformulate(c(covariates, "cluster(id)"), quote(Event(start, stop, status)))
    list(function() recreg(weighted, data), function(fit) c(fit$coef, fit$se.coef), "mets")
  },
  censoring_by = function() {
    suppressMessages(library(mets))
    data$status <- data$event + 2 * data$death
    weighted <- reformulate(c(covariates, "cluster(id)"), quote(Event(start, stop, status)))
    list(function() recreg(weighted, data, cens.model = ~ strata(x0)), function(fit) fit$coef, "mets")
  },
  aalen_johansen = function() {
    if (arguments[1] == "R cmprsk") {
      read <- function(fit) with(cmprsk::timepoints(fit, c(100, 1000, 2000)), c(est[2, ], sqrt(var[2, ])))
      return(list(function() cmprsk::cuminc(data$time, data$to), read, "cmprsk"))
    }
    rows <- with_states()
    read <- function(fit) {
      c(sapply(unclass(fit)[c("pstate", "std.err")], function(x) steps_at(cbind(fit$time, x[, ncol(x)]))))
    }
    list(function() survfit(update(state_model, ~1), rows, id = id, istate = state), read)
  },
  multistate_cox = function() {
    rows <- with_states()
    fit <- function() coxph(state_model, rows, id = id, istate = state, ties = "breslow", robust = FALSE)
    list(fit, function(fit) sort(coef(fit)))
  },
  fine_gray = function() {
    if (arguments[1] == "R cmprsk") {
      x <- as.matrix(data[covariates])
      read <- function(fit) c(fit$coef, sqrt(diag(fit$var)))
      return(list(function() cmprsk::crr(data$time, data$to, x), read, "cmprsk"))
    }
    rows <- with_states()
    weighted <- reformulate(covariates, quote(Surv(fgstart, fgstop, fgstatus)))
    fit <- function() {
      coxph(weighted, finegray(state_model, rows), weights = fgwt, ties = "breslow", robust = FALSE)
    }
    list(fit, coef)
  },
  negative_binomial = function() {
    # It is handed each subject's count, which is to its advantage.
    counts <- transform(data[!duplicated(data$id, fromLast = TRUE), ], n = rowsum(data$event, data$id)[, 1])
    fit <- function() MASS::glm.nb(reformulate(c(covariates, "offset(log(stop))"), "n"), counts)
    list(fit, function(fit) c(coef(fit), 1 / fit$theta), "MASS")
  },
  g_formula = function() {
    data$treated <- factor(data$arm %% 2)
    adjusted <- update(model, ~ treated + .)
    if (arguments[1] == "R mets") {
      suppressMessages(library(mets))
      risks <- function() survivalG(phreg(adjusted, data), data, time = 1000)
      return(list(risks, function(found) c(1 - found$risk$coefmat[, 1], found$risk$coefmat[, 2]), "mets"))
    }
    suppressMessages(library(riskRegression))
    risks <- function() {
      fit <- do.call(coxph, list(adjusted, data, x = TRUE))
      ate(fit, treatment = "treated", data = data, times = 1000, verbose = FALSE)
    }
    list(risks, function(found) with(found$meanRisk, c(estimate, se)), "riskRegression")
  },
  pseudo_rmst = function() {
    suppressMessages(library(geepack))
    fit <- function() {
      data$value <- pseudo(do.call(survfit, list(Surv(time, event) ~ 1, data)), 2000, "rmst")
      data$id <- seq_len(nrow(data))
      geese(reformulate(covariates, "value"), id = id, data = data)
    }
    list(fit, function(fit) c(fit$beta, sqrt(diag(fit$vbeta))), "geepack")
  },
  kaplan_meier = function() {
    list(
      function() survfit(Surv(time, event) ~ arm, data, conf.type = "log-log"),
      function(fit) summary(fit, times = c(100, 1000, 2000))$surv
    )
  },
  logrank = function() list(function() survdiff(Surv(time, event) ~ arm, data), function(x) x$chisq)
)

resident <- function(field) {
  1024 * as.numeric(gsub("\\D", "", grep(field, readLines("/proc/self/status"), value = TRUE)))
}

timed <- calls[[if (arguments[1] == "R coxph.fit") "bare_cox" else arguments[2]]]()
invisible(gc())
on_linux <- file.exists("/proc/self/clear_refs")
if (on_linux) cat("5", file = "/proc/self/clear_refs")
before <- if (on_linux) resident("VmRSS")
times <- numeric()
while (sum(times) < patience && length(times) < 2000) {
  started <- Sys.time()
  result <- timed[[1]]()
  times <- c(times, as.numeric(Sys.time() - started, units = "secs"))
  if (length(times) == 1) peak <- if (on_linux) resident("VmHWM") - before else "null"
}
answer <- sub("^NA$", "NaN", sprintf("%.17g", timed[[2]](result)))
package <- if (length(timed) > 2) timed[[3]] else "survival"
cat(sprintf(
  '{"seconds": %.9g, "peak": %s, "answer": [%s], "version": "R %s %s"}\n',
  min(times), peak, paste(answer, collapse = ", "), package, packageVersion(package)
))
