"""What each bundled data set is, and whom it comes from."""

from typing import NamedTuple


class Entry(NamedTuple):
    study: str
    columns: dict[str, str]
    credit: str
    dates: tuple[str, ...] = ()


_FROM_SURVIVAL = (
    "\nTaken from Terry Therneau's R package survival 3.5-3, as packaged by Debian."
    "\nLicence: LGPL version 2 or later; the text is in LICENSE-LGPL-2.txt beside the data."
)

CATALOGUE = {
    "leukemia": Entry(
        "Remission of acute leukaemia under 6-mercaptopurine or placebo.",
        {
            "weeks": "Weeks in remission",
            "relapse": "1 relapsed, 0 censored",
            "trt": "1 6-mercaptopurine, 0 placebo",
        },
        "Source: Freireich et al. 1963, a printed table, by way of `gehan` in the R package MASS.",
    ),
    "lymphoma": Entry(
        "Survival with lymphoma, by stage.",
        {"stage": "3 or 4", "time": "Days of follow-up", "dead": "1 died, 0 censored"},
        "Source: McKelvey et al. 1976, as tabled by Armitage, Berry and Matthews 2002, by way of "
        "W. D. Dupont's lecture notes.",
    ),
    "heart_attack": Entry(
        "A teaching example of survival after a heart attack.",
        {
            "id": "Patient",
            "days": "Days of follow-up",
            "dead": "1 died, 0 censored",
            "low_bp": "1 low blood pressure, 0 not",
        },
        "Source: University of Massachusetts, PubHlth 640, unit 6, a printed table.",
    ),
    "lung": Entry(
        "Advanced lung cancer, in a study of the North Central Cancer Treatment Group.",
        {
            "inst": "Institution",
            "time": "Days of follow-up",
            "status": "2 died, 1 censored; write the event as status == 2",
            "age": "Years",
            "sex": "1 male, 2 female",
            "ph.ecog": "Physician's ECOG score, from 0 (no symptoms) up",
            "ph.karno": "Physician's Karnofsky score, up to 100 (best)",
            "pat.karno": "Patient's own Karnofsky score",
            "meal.cal": "Calories from meals",
            "wt.loss": "Pounds lost over the six months before entry",
        },
        "Source: Loprinzi et al. 1994, Journal of Clinical Oncology 12, 601-607." + _FROM_SURVIVAL,
    ),
    "cgd": Entry(
        "Repeated serious infections in chronic granulomatous disease, as (start, stop] rows.",
        {
            "id": "Patient",
            "center": "Hospital",
            "random": "Date randomised",
            "treat": "placebo, or rIFN-g (gamma interferon)",
            "sex": "male or female",
            "age": "Years at entry",
            "height": "Centimetres at entry",
            "weight": "Kilograms at entry",
            "inherit": "X-linked or autosomal",
            "steroids": "1 on steroids at entry",
            "propylac": "1 on preventive antibiotics at entry",
            "hos.cat": "One of four groups of hospitals",
            "tstart": "Day on which the row begins",
            "enum": "The row's number within the patient",
            "tstop": "Day on which the row ends",
            "status": "1 the row ends in an infection",
        },
        "Source: Fleming and Harrington, Counting Processes and Survival Analysis, appendix D.2."
        + _FROM_SURVIVAL,
        dates=("random",),
    ),
    "mgus2": Entry(
        "Progression and death with monoclonal gammopathy of undetermined significance.",
        {
            "id": "Patient",
            "age": "Years at diagnosis",
            "sex": "F or M",
            "dxyr": "Year of diagnosis",
            "hgb": "Haemoglobin",
            "creat": "Creatinine",
            "mspike": "Size of the monoclonal serum spike",
            "ptime": "Months to a plasma cell malignancy or the last contact",
            "pstat": "1 progressed at ptime",
            "futime": "Months to death or the last contact",
            "death": "1 died at futime",
        },
        "Source: Robert Kyle, Mayo Clinic; Kyle et al. 2002, New England Journal of Medicine 346, "
        "564-569. Ages are rounded to the year, and times to the month." + _FROM_SURVIVAL,
    ),
}
