# Writes the CSV files in this directory: run `Rscript export.R` here.
# They were made with R 4.2.2 and nlme 3.1-162.

export <- function(data, name) {
  write.csv(as.data.frame(data), paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
}

export(datasets::Theoph, "theoph")
export(datasets::Orange, "orange")
export(datasets::Indometh, "indometh")
export(datasets::CO2, "co2")
export(nlme::Soybean, "soybean")
export(nlme::Oats, "oats")
export(nlme::Quinidine, "quinidine")
export(nlme::Phenobarb[c("Subject", "Wt", "Apgar", "time", "dose", "conc")], "phenobarb")

# Mares were examined daily, and Time is in cycles, so one day is a mare's step in Time.
ovary <- as.data.frame(nlme::Ovary)
ovary$Day <- ave(ovary$Time, ovary$Mare, FUN = function(time) round(time / median(diff(time))))
export(ovary[c("Mare", "Time", "Day", "follicles")], "ovary")
