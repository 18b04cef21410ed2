# Times one R call on one workload, and prints JSON. Arguments: contender, call, data file.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
patience <- 6

columns <- readLines(paste0(arguments[3], ".names"))
values <- readBin(arguments[3], "double", file.size(arguments[3]) / 8)
data <- setNames(as.data.frame(matrix(values, ncol = length(columns))), columns)
rm(values)
covariates <- grep("^x", columns, value = TRUE)
outcome <- if ("start" %in% columns) "Surv(start, stop, event)" else "Surv(time, event)"
model <- reformulate(covariates, str2lang(outcome))
coef_and_se <- function(fit) c(fit$coefficients, sqrt(diag(fit$var)))

# Each entry prepares what is not timed, and returns the call and the reader of its answer.
calls <- list(
  cox = function() list(function() coxph(model, data), coef_and_se),
  bare_cox = function() {
    x <- as.matrix(data[covariates])
    y <- Surv(data$time, data$event)
    bare <- function() {
      coxph.fit(x, y, NULL, NULL, NULL, coxph.control(), NULL, "efron", NULL, resid = FALSE)
    }
    list(bare, coef_and_se)
  },
  discrete = function() list(function() coxph(model, data, ties = "exact"), coef_and_se),
  andersen_gill = function() list(function() coxph(model, data, cluster = id), coef_and_se),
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
