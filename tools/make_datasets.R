# Write src/crosstally/datasets/*.csv from the R packages that distribute the data.
# Run from the project's root. Needs Debian's r-cran-vcd, r-cran-geepack, r-cran-lme4, r-cran-metadat, r-cran-survey and r-cran-psych.

fetch <- function(name, package) {
  found <- new.env()
  data(list = name, package = package, envir = found)
  value <- found[[name]]
  if (is.array(value)) as.data.frame.table(value) else as.data.frame(value)
}

write_set <- function(name, frame, columns) {
  frame <- setNames(frame[, columns], names(columns))
  write.csv(frame, file.path("src/crosstally/datasets", paste0(name, ".csv")), row.names = FALSE, quote = FALSE)
}

write_set("sclerosis", fetch("MSPatients", "vcd"), c(patients = 3, new_orleans = 1, winnipeg = 2, count = 4))
write_set("vision", fetch("VisualAcuity", "vcd"), c(sex = "gender", right = "right", left = "left", count = "Freq"))
write_set("admissions", fetch("UCBAdmissions", "datasets"),
          c(department = "Dept", sex = "Gender", decision = "Admit", count = "Freq"))
write_set("bcg", fetch("dat.bcg", "metadat"),
          c(trial = "trial", year = "year", latitude = "ablat", vaccinated_ill = "tpos", vaccinated_well = "tneg",
            control_ill = "cpos", control_well = "cneg"))
write_set("wheeze", fetch("ohio", "geepack"), c(child = "id", age = "age", smoke = "smoke", wheeze = "resp"))
write_set("orthodont", fetch("Orthodont", "nlme"), c(child = "Subject", sex = "Sex", age = "age", distance = "distance"))
write_set("penicillin", fetch("Penicillin", "lme4"), c(plate = "plate", sample = "sample", diameter = "diameter"))
write_set("pastes", fetch("Pastes", "lme4"), c(batch = "batch", cask = "cask", strength = "strength"))
write_set("sleep", fetch("sleepstudy", "lme4"), c(subject = "Subject", days = "Days", reaction = "Reaction"))
write_set("herds", fetch("cbpp", "lme4"), c(herd = "herd", period = "period", cases = "incidence", size = "size"))
write_set("calendars", fetch("dat.konstantopoulos2011", "metadat"),
          c(district = "district", school = "school", year = "year", effect = "yi", variance = "vi"))
write_set("geyser", fetch("geyser", "MASS"), c(waiting = "waiting", duration = "duration"))
data(api, package = "survey")
write_set("schools", apiclus1, c(district = "dnum", type = "stype", growth = "sch.wide", improved = "comp.imp",
                                 score = "api00", weight = "pw"))

ratings <- fetch("Gleser", "psych")
gleser <- cbind(expand.grid(patient = 1:12, judge = 1:2, symptom = 1:6), rating = unlist(ratings))
write_set("gleser", gleser, c(patient = 1, judge = 2, symptom = 3, rating = 4))
data(bock, package = "psych")
write_set("lsat", bock.table, c(Q1 = "Q1", Q2 = "Q2", Q3 = "Q3", Q4 = "Q4", Q5 = "Q5", count = "Ob6"))
