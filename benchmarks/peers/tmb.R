# Usage: Rscript tmb.R FOLDER WORKLOAD. Prints the value, gradient and seconds as JSON.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
if (!file.exists("building.rds")) {
  saveRDS(system.time(compile("deer.cpp", "-O2", framework = "TMBad"))[["elapsed"]], "building.rds")
}
dyn.load(dynlib("deer"))

table <- as.matrix(read.table(paste0(arguments[2], "_merged.txt")))
theta <- scan(paste0(arguments[2], "_theta.txt"), quiet = TRUE)
data <- list(
  counts = table[, 1], mass = table[, 2], events = table[, -(1:2)],
  by_age = as.integer(arguments[2] == "small"), by_mass = as.integer(arguments[2] == "covariate")
)
taping <- system.time(model <- MakeADFun(data, list(theta = theta), DLL = "deer", silent = TRUE))

# `gr` sweeps forwards and then backwards, so it alone is the cost of a value and a gradient.
calls <- if (data$by_age) 500 else 1
once <- function(k) system.time(for (j in 1:calls) model$gr(theta + 1e-9 * k * j), FALSE)[["elapsed"]]
seconds <- sapply(1:15, once) / calls
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
result <- list(
  value = -model$fn(theta), gradient = -as.vector(model$gr(theta)), seconds = median(seconds),
  setup = readRDS("building.rds") + taping[["elapsed"]], memory = peak / 2^20,
  version = as.character(packageVersion("TMB"))
)
cat("\n", jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "\n", sep = "")
