# R's quantile g-computation on synthetic.csv, which is synthetic.
# In this folder: Rscript mixture.R. It wrote mixture.csv with survey 4.1.1.
suppressMessages(library(survey))
d <- read.csv("synthetic.csv")
members <- c("exposure", "creatinine", "age")
tight <- glm.control(epsilon = 1e-15, maxit = 200)
whole <- svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = d)
found <- list()
keep <- function(case, response, family, q = 4, rows = TRUE) {
  design <- whole[rows & complete.cases(d[c(response, members, "male")]), ]
  for (name in members) {
    # Weighted cut points, of the rows used. Groups are closed on the right.
    cuts <- coef(svyquantile(reformulate(name), design, seq_len(q - 1) / q, ci = FALSE))
    design$variables[[name]] <- findInterval(design$variables[[name]], cuts, left.open = TRUE)
  }
  fit <- do.call(svyglm, list(reformulate(c(members, "male"), response), design,
                              family = family, control = tight))
  joint <- svycontrast(fit, setNames(rep(1, length(members)), members))
  estimate <- c(coef(fit)[members], coef(joint))
  se <- c(SE(fit)[members], SE(joint))
  half <- qt(0.975, degf(design)) * se
  found[[case]] <<- data.frame(case, exposure = c(members, "Mixture"), estimate, std_error = se,
                               conf_low = estimate - half, conf_high = estimate + half)
}

keep("ols", "pressure", gaussian())
keep("logit", "disease", quasibinomial())
keep("thirds", "disease", quasibinomial(), q = 3)
keep("subpopulation", "disease", quasibinomial(), rows = d$sub == 1)
write.csv(do.call(rbind, found), "mixture.csv", row.names = FALSE)
