# Fits `frailty` with TMB: taping, nlminb and standard errors. Compiling the C++ is left out.
# Usage: Rscript frailty.R FRAMEWORK FOLDER
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
here <- dirname(normalizePath(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))))
setwd(arguments[2])
name <- paste0("frailty_", arguments[1])
invisible(file.copy(file.path(here, "frailty.cpp"), paste0(name, ".cpp")))
invisible(compile(paste0(name, ".cpp"), framework = arguments[1], flags = "-O2"))
dyn.load(dynlib(name))
table <- as.matrix(read.table("frailty.txt"))

started <- Sys.time()
events <- table[, -1] > 0
first <- max.col(events, "first")
known <- max.col(events, "last") - first
seen <- sum(events) - nrow(events)
data <- list(known = known, span = ncol(events) - first, mass = table[, 1], seen = seen, missed = sum(known) - seen)
start <- list(theta = c(0, 0, 0, 0, 0.5), z = numeric(nrow(events)))
model <- MakeADFun(data, start, random = "z", DLL = name, silent = TRUE)
best <- nlminb(model$par, model$fn, model$gr)
errors <- sqrt(diag(solve(optimHess(best$par, model$fn, model$gr))))
seconds <- as.numeric(Sys.time() - started, units = "secs")

status <- readLines("/proc/self/status")
memory <- as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) / 2^20
result <- list(seconds = seconds, memory = memory, theta = unname(best$par), errors = unname(errors), value = -best$objective)
cat("\n", jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "\n", sep = "")
