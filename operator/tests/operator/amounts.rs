use std::time::Duration;

use kube::core::cel::Validator;
use proptest::prelude::*;
use serde_json::json;
use weft_operator::api::{Interval, IntervalError, Kind, Quantity, QuantityError, StoragePool};

#[test]
fn quantities_are_read_in_every_spelling() {
    let cases = [
        ("0", 0),
        ("128974848", 128_974_848),
        ("129e6", 129_000_000),
        ("129E6", 129_000_000),
        ("1.29e+8", 129_000_000),
        ("129M", 129_000_000),
        ("128974848000m", 128_974_848),
        ("123Mi", 128_974_848),
        ("+1.5Gi", 3 << 29),
        (".5Ki", 512),
        ("5.k", 5000),
        ("2Ti", 2 << 40),
        ("1E", 1_000_000_000_000_000_000),
        ("7Ei", 7 << 60),
        ("1500m", 2),
        ("1n", 1),
        ("15e-1", 2),
        ("1e-999", 1),
        ("0e999", 0),
    ];
    for (text, bytes) in cases {
        assert_eq!(text.parse::<Quantity>().map(|quantity| quantity.bytes()), Ok(bytes), "{text}");
    }
}

#[test]
fn bare_numbers_are_quantities() {
    for number in [json!(1_500_000_000u64), json!(1.5e9)] {
        assert_eq!(serde_json::from_value::<Quantity>(number).unwrap().bytes(), 1_500_000_000);
    }
}

#[test]
fn other_texts_are_not_quantities() {
    for text in ["", "Gi", "10GB", "10gi", "10K", "10 Gi", "-1", "1.2.3", ".", "1e", "1e1.5", "1Gi1", "１０"] {
        assert_eq!(text.parse::<Quantity>(), Err(QuantityError::Malformed(text.into())));
    }
    for text in ["8Ei", "1e19", "1e999", "999999999999999999999999999Ei"] {
        assert_eq!(text.parse::<Quantity>(), Err(QuantityError::TooLarge(text.into())));
    }
}

#[test]
fn durations_are_read_as_kubernetes_writes_them() {
    for (text, milliseconds) in [("0", 0), ("0s", 0), ("250ms", 250), ("1m30s", 90_000), ("1.5h", 5_400_000)] {
        assert_eq!(text.parse::<Interval>().map(|it| it.duration()), Ok(Duration::from_millis(milliseconds)));
    }
    for text in ["", "30", "7d", "-1s", "1h30", "s", "1 m"] {
        assert_eq!(text.parse::<Interval>(), Err(IntervalError::Malformed(text.into())));
    }
    assert_eq!("9999999h".parse::<Interval>(), Err(IntervalError::TooLong("9999999h".into())));
}

/// Whether the API server's pattern for a field of the pool takes `text`.
fn pattern_accepts(parent: &str, field: &str, text: &str) -> bool {
    let schema = &StoragePool::definition().schema()["properties"]["spec"]["properties"][parent]["properties"][field];
    let rule = format!("self.matches(r'{}')", schema["pattern"].as_str().unwrap());
    Validator::new()
        .validate(&json!({"type": "string", "x-kubernetes-validations": [{"rule": rule}]}), &json!(text), None)
        .is_ok()
}

proptest! {
    #[test]
    fn the_quantity_pattern_agrees_with_the_parser(text in "[+-]?[0-9.]{0,3}[eEkKMGmi]{0,2}[+-]?[0-9]?") {
        let well_formed = !matches!(text.parse::<Quantity>(), Err(QuantityError::Malformed(_)));
        prop_assert_eq!(pattern_accepts("storage", "size", &text), well_formed);
    }

    #[test]
    fn the_duration_pattern_agrees_with_the_parser(text in "([0-9.]{0,3}[hmsd]{0,2}){1,2}") {
        let well_formed = !matches!(text.parse::<Interval>(), Err(IntervalError::Malformed(_)));
        prop_assert_eq!(pattern_accepts("failover", "timeout", &text), well_formed);
    }

    #[test]
    fn what_is_accepted_keeps_its_spelling(text in "[0-9.+e]{0,34}\\PC{0,2}") {
        prop_assert!(text.parse::<Quantity>().ok().is_none_or(|quantity| quantity.to_string() == text));
        prop_assert!(text.parse::<Interval>().ok().is_none_or(|interval| interval.to_string() == text));
    }
}
