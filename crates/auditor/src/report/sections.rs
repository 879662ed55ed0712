//! A report as titled tables, which the terminal and the HTML page both show.

use super::{Report, utc};
use std::{cmp::Reverse, collections::BTreeMap};

/// One table of a report. Its cells hold users' text, and are not yet safe to print.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Section {
    /// Its heading.
    pub title: String,
    /// The columns' headings.
    pub columns: &'static [&'static str],
    /// The cells, a row at a time.
    pub rows: Vec<Vec<String>>,
}

fn largest_first(counts: &BTreeMap<String, u64>) -> Vec<Vec<String>> {
    let mut counts: Vec<_> = counts.iter().collect();
    counts.sort_by_key(|(_, count)| Reverse(**count));
    counts.into_iter().map(|(name, count)| vec![name.clone(), count.to_string()]).collect()
}

impl Report {
    /// One line that gives the period and its totals.
    pub fn headline(&self) -> String {
        let Self { block, reads, admitted, refusals, .. } = self;
        let (since, until) = (utc(self.since), utc(self.until));
        let lack = if self.lacks_leaves {
            " Some leaves could not be read, and are left out."
        } else {
            ""
        };
        format!(
            "From {since} to {until}, up to block {block}. Reads: {reads}. Other requests admitted: {admitted}. Refusals: {refusals}.{lack}"
        )
    }

    /// The report's tables. Some may have no rows.
    pub fn sections(&self) -> Vec<Section> {
        let or_dash = |text: &Option<String>| text.clone().unwrap_or_else(|| "-".into());
        let abuse = self.abuse.iter().map(|(flag, masters)| {
            let worst = masters.iter().max_by_key(|(_, count)| **count);
            let worst = worst.map(|(master, count)| format!("{master} ({count})"));
            vec![
                flag.clone(),
                masters.values().sum::<u64>().to_string(),
                masters.len().to_string(),
                or_dash(&worst),
            ]
        });
        let offenders = self.offenders.iter().map(|it| {
            vec![
                or_dash(&it.session_id),
                it.refusals.to_string(),
                it.reads.to_string(),
                or_dash(&it.master),
            ]
        });
        let overrides = self.overrides.iter().map(|row| {
            vec![
                utc(row.timestamp),
                row.action.clone(),
                or_dash(&row.master),
                row.cursor().to_string(),
                row.remarks_in(&self.token),
            ]
        });
        let overrides_title = match (self.overrides.len() as u64, self.overrides_total) {
            (shown, total) if shown < total => {
                format!("Overrides and other admin actions (first {shown} of {total})")
            }
            _ => "Overrides and other admin actions".into(),
        };
        let unsponsored = self.cost.records.saturating_sub(self.cost.sponsored_records);
        let cost = [
            ("paymaster", self.cost.sponsored_records, self.cost.paymaster),
            ("workers", unsponsored, self.cost.workers),
        ];
        let cost = cost.map(|(payer, records, paid)| {
            vec![payer.into(), records.to_string(), self.token.show(paid)]
        });
        let tiers = self.tiers.iter().map(|(tier, n)| vec![tier.as_str().into(), n.to_string()]);
        let called = self.services.iter().filter(|(_, sums)| sums.calls > 0);
        let called = called.map(|(service, it)| {
            vec![
                service.clone(),
                it.calls.to_string(),
                it.tokens.to_string(),
                format!("${}", it.spend()),
            ]
        });
        let section = |title: &str, columns, rows| Section { title: title.into(), columns, rows };
        vec![
            section("Violations", &["Refusal", "Count"], largest_first(&self.violations)),
            section("Escalations", &["Step", "Count"], largest_first(&self.escalations)),
            section("Breaches by workers", &["Breach", "Count"], largest_first(&self.breaches)),
            section("Abuse patterns", &["Flag", "Count", "Users", "Most from"], abuse.collect()),
            section("Offenders", &["Session", "Refusals", "Reads", "Master"], offenders.collect()),
            section(
                &overrides_title,
                &["Time", "Action", "User", "Event", "Details"],
                overrides.collect(),
            ),
            section("Cost", &["Payer", "Records", "Paid"], cost.into()),
            section("Requests by tier", &["Tier", "Count"], tiers.collect()),
            section("Calls by service", &["Service", "Calls", "Tokens", "Spent"], called.collect()),
        ]
    }
}
