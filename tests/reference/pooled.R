# R's pooled estimates and joint tests on synthetic.csv, which is synthetic.
# In this folder: Rscript pooled.R. It wrote pooled.csv and pooled_tests.csv with
# mice 3.15.0 and survey 4.1.1.
suppressMessages({library(survey); library(mice)})
d <- read.csv("synthetic.csv")
# Imputation j takes every fifth age and every seventh sex from 11 j rows further on.
# Any values would do, and these need no random numbers to be shared with Python.
imputed <- function(j) {
  row <- seq_len(nrow(d)) - 1
  donor <- (row + 11 * j) %% nrow(d) + 1
  transform(d, age = ifelse(row %% 5 == 0, age[donor], age),
            male = ifelse(row %% 7 == 0, male[donor], male))
}
tight <- glm.control(epsilon = 1e-15, maxit = 200)
fits <- function(formula, family, m, clustered) lapply(seq_len(m), function(j) {
  design <- if (clustered) svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = imputed(j))
            else svydesign(~1, weights = ~weight, data = imputed(j))
  do.call(svyglm, list(as.formula(formula), design, family = family, control = tight))
})
estimates <- tests <- NULL
keep <- function(case, response, family, m, clustered) {
  full <- fits(paste(response, "~ log(exposure) + age + male"), family, m, clustered)
  null <- fits(paste(response, "~ log(exposure)"), family, m, clustered)
  dfcom <- degf(full[[1]]$survey.design)
  pooled <- pool(as.mira(full), dfcom = dfcom)
  table <- summary(pooled, conf.int = TRUE)
  estimates <<- rbind(estimates, data.frame(
    case, estimate = table$estimate, std_error = table$std.error, p_value = table$p.value,
    conf_low = table[["2.5 %"]], conf_high = table[["97.5 %"]], df = table$df,
    fmi = pooled$pooled$fmi, lambda = pooled$pooled$lambda))
  test <- D1(as.mira(full), as.mira(null), dfcom = dfcom)$result
  tests <<- rbind(tests, data.frame(case, statistic = test[1], df_denom = test[3], pvalue = test[4]))
}
keep("logit", "disease", quasibinomial(), 5, TRUE)
keep("ols", "pressure", gaussian(), 20, TRUE)
keep("weights only", "pressure", gaussian(), 4, FALSE)
write.csv(estimates, "pooled.csv", row.names = FALSE)
write.csv(tests, "pooled_tests.csv", row.names = FALSE)
