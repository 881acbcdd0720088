//! Amounts as people read them.

/// Such as `512 B` or `1.50 GiB`.
pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.max(1).ilog(1024) {
        0 => format!("{bytes} B"),
        power => format!("{:.2} {}", bytes as f64 / 1024u64.pow(power) as f64, UNITS[power as usize]),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_size_has_the_largest_unit_that_it_fills() {
        let sizes = [0, 1023, 1024, 3 << 29, u64::MAX].map(super::size);
        assert_eq!(sizes, ["0 B", "1023 B", "1.00 KiB", "1.50 GiB", "16.00 EiB"]);
    }
}
