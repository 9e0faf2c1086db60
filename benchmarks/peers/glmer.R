# lme4's default fit of the Soay sheep's breeding. Usage: Rscript glmer.R TABLE
suppressMessages(library(lme4))
sheep <- read.csv(commandArgs(TRUE)[1])
fit <- function() glmer(bred_next ~ z + age_class + (1 | year) + (1 | id), sheep, binomial)
first <- system.time(found <- fit())[["elapsed"]]
seconds <- median(replicate(5, system.time(fit())[["elapsed"]]))
result <- list(first = first, seconds = seconds, value = as.numeric(logLik(found)))
cat(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "\n")
