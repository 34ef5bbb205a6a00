//! The model of Freeman and others (2016), "Who Are You? A Statistical Approach to Measuring User
//! Authenticity".
//!
//! The score is the product over features of p(x) / p(x | user), times (1 / users) / (the user's
//! share of sign-ins).

use std::collections::HashMap;

use crate::traffic::Visit;

/// Address, ASN and country.
const ADDRESS: [f64; 3] = [0.6, 0.3, 0.1];
/// Full string, browser with its version, system, and device type.
const BROWSER: [f64; 4] = [0.539, 0.268, 0.188, 0.005];
/// What a feature counts when it matches the user's past at no level.
const UNSEEN: f64 = 4.0;

#[derive(Default)]
struct Tally {
    visits: f64,
    counts: HashMap<(usize, String), f64>,
}

/// Each visit's score, or nothing for a user's first. It learns from every good visit and no other.
/// `by_activity` keeps the last term, as published.
pub(crate) fn scores(visits: &[Visit], by_activity: bool) -> Vec<Option<f64>> {
    let (mut everyone, mut users) = (Tally::default(), HashMap::<usize, Tally>::new());
    let score = |visit: &Visit| {
        let values = values(visit);
        let (address, browser) = values.split_at(ADDRESS.len());
        let score = users.get(&visit.user).map(|user| {
            let ratio = |values, weights| match user.likelihood(values, weights) {
                0.0 => UNSEEN,
                own => everyone.likelihood(values, weights) / own,
            };
            let prior = (1.0 / users.len() as f64) / (user.visits / everyone.visits);
            ratio(address, &ADDRESS)
                * ratio(browser, &BROWSER)
                * if by_activity { prior } else { 1.0 }
        });
        if visit.attacker.is_none() {
            everyone.add(&values);
            users.entry(visit.user).or_default().add(&values);
        }
        score
    };
    visits.iter().map(score).collect()
}

fn values(visit: &Visit) -> Vec<(usize, String)> {
    let Visit {
        line,
        browser,
        user_agent,
        ..
    } = visit;
    let version = user_agent
        .split([' ', ';'])
        .filter(|word| word.contains('/'))
        .collect::<Vec<_>>()
        .join(" ");
    let values = [
        line.address.to_string(),
        line.pool.asn().to_string(),
        line.pool.country.to_string(),
        user_agent.clone(),
        version,
        browser.system.to_owned(),
        browser.is_phone.to_string(),
    ];
    values.into_iter().enumerate().collect()
}

impl Tally {
    fn likelihood(&self, values: &[(usize, String)], weights: &[f64]) -> f64 {
        let counts = values
            .iter()
            .map(|value| self.counts.get(value).unwrap_or(&0.0));
        counts
            .zip(weights)
            .map(|(count, weight)| weight * count / self.visits)
            .sum()
    }

    fn add(&mut self, values: &[(usize, String)]) {
        self.visits += 1.0;
        values
            .iter()
            .for_each(|value| *self.counts.entry(value.clone()).or_default() += 1.0);
    }
}
