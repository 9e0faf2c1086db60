# Usage: Rscript tmb.R FOLDER FRAMEWORK. Prints the value, gradient and seconds as JSON.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
name <- paste0("covariate_", arguments[2])
invisible(file.copy("covariate.cpp", paste0(name, ".cpp")))
building <- system.time(compile(paste0(name, ".cpp"), "-O2", framework = arguments[2]))
dyn.load(dynlib(name))

table <- as.matrix(read.table("covariate.txt"))
theta <- scan("covariate_theta.txt", quiet = TRUE)
data <- list(events = table[, -1], mass = table[, 1])
taping <- system.time(model <- MakeADFun(data, list(theta = theta), DLL = name, silent = TRUE))

# `gr` sweeps forwards and then backwards, so it alone is the cost of a value and a gradient.
seconds <- sapply(1:15, function(k) system.time(model$gr(theta + 1e-6 * k), FALSE)[["elapsed"]])
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
result <- list(
  value = -model$fn(theta), gradient = -as.vector(model$gr(theta)), seconds = median(seconds),
  setup = building[["elapsed"]] + taping[["elapsed"]], memory = peak / 2^20
)
cat("\n", jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "\n", sep = "")
