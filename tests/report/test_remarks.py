from lensblend.report.remarks import without_repeats


def test_a_warning_that_repeats_for_every_model_and_dataset_is_given_once():
    warnings = [
        f"Model {model!r}: it fits badly in band {dataset} (χ² = {100 + len(model)}). Give a better model."
        for model in ("close", "wide one")
        for dataset in ("I", "V_Chile-1.3m")
    ]
    (only,) = without_repeats(warnings)
    assert only.text == f"{warnings[0]} Likewise for band V_Chile-1.3m, model 'wide one'."
    assert [only.first, *only.others] == warnings


def test_warnings_that_say_different_things_or_name_no_subject_stay_apart():
    warnings = ["Frame 1 is trailed.", "Frame 2 is trailed.", "In band I, S scatters.", "In band V, B scatters."]
    assert [one.text for one in without_repeats(warnings + warnings)] == warnings
