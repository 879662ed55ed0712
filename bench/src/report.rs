//! Medians, ratios and their spread.

/// The value at this fraction of the way through the sorted values.
pub fn quantile(values: impl IntoIterator<Item = f64>, fraction: f64) -> f64 {
    let mut sorted: Vec<f64> = values.into_iter().collect();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() - 1) as f64 * fraction).round() as usize]
}

/// Prints the medians of paired rounds, and the median, least and greatest of their ratios.
pub fn compare(work: &str, unit: &str, (first, second): (&str, &str), rounds: &[(f64, f64)]) {
    let median = |side: fn(&(f64, f64)) -> f64| quantile(rounds.iter().map(side), 0.5);
    let [least, middle, greatest] =
        [0.0, 0.5, 1.0].map(|at| quantile(rounds.iter().map(|(a, b)| a / b), at));
    let (a, b) = (median(|round| round.0), median(|round| round.1));
    println!(
        "{work}: {first} {a:.1}, {second} {b:.1} {unit}; ratio {middle:.2} ({least:.2} to {greatest:.2})"
    );
}

/// A process's resident memory in bytes.
pub fn resident(pid: impl std::fmt::Display) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).expect("Linux");
    let kilobytes = status.lines().find_map(|line| {
        line.strip_prefix("VmRSS:")?.trim_end_matches("kB").trim().parse::<f64>().ok()
    });
    kilobytes.expect("a VmRSS line") * 1024.0
}
