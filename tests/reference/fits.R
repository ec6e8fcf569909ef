# R's estimates and standard errors on synthetic.csv, which is synthetic.
# In this folder: Rscript fits.R. It wrote fits.csv with survey 4.1.1 and survival 3.5.3.
suppressMessages(library(survey))
d <- read.csv("synthetic.csv")
terms <- "~ log(exposure) + age + male"
model <- function(response, more = "") as.formula(paste(response, terms, more), env = globalenv())
tight <- glm.control(epsilon = 1e-15, maxit = 200)
found <- list()
keep <- function(case, fit, df = NA) {
  found[[case]] <<- data.frame(case, estimate = coef(fit), se = sqrt(diag(vcov(fit))), df)
}
design <- function(ids = ~psu, strata = ~stratum, weights = ~weight)
  svydesign(ids, strata = strata, weights = weights, nest = TRUE, data = d)
survey_glm <- function(case, design, response = "disease", family = quasibinomial()) {
  fit <- do.call(svyglm, list(model(response), design, family = family, control = tight))
  keep(case, fit, degf(fit$survey.design))
}

whole <- design()
survey_glm("logit", whole)
survey_glm("ols", whole, "pressure", gaussian())
survey_glm("probit", whole, family = quasibinomial("probit"))
survey_glm("gamma", whole, "pressure", Gamma("log"))
survey_glm("subpopulation", subset(whole, sub == 1))
survey_glm("no strata", design(~id, NULL))
survey_glm("no psu", design(~1))
survey_glm("no weights", suppressWarnings(design(weights = NULL)))
survey_glm("weights only", design(~1, NULL))
for (choice in c("adjust", "certainty")) {
  options(survey.lonely.psu = choice)
  survey_glm(choice, design(~lone))
  survey_glm(paste(choice, "subpopulation"), subset(design(~lone), sub == 1))
}

for (ties in c("breslow", "efron")) {
  plain <- model("Surv(years, died)")
  full <- model("Surv(entry, years, died)", "+ strata(site)")
  keep(paste("cox", ties), coxph(plain, d, ties = ties, robust = TRUE, eps = 1e-11))
  keep(paste("cox weights", ties), coxph(plain, d, weights = weight, ties = ties, robust = TRUE, eps = 1e-11))
  keep(paste("cox entry strata", ties), coxph(full, d, weights = weight, ties = ties, cluster = seq_len(nrow(d)), eps = 1e-11))
  keep(paste("cox clusters", ties), coxph(plain, d, ties = ties, cluster = id, eps = 1e-11))
  keep(paste("svycox", ties), svycoxph(plain, whole, method = ties))
  keep(paste("svycox subpopulation", ties), svycoxph(full, subset(whole, sub == 1), method = ties))
}
write.csv(do.call(rbind, found), "fits.csv", row.names = FALSE)
