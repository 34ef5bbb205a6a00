//! Turns scores into challenge rates.

use crate::traffic::{Attacker, Visit, WARM_UP};

/// One model's scores for the visits that count: past the warm-up, of users with a history.
pub(crate) struct Ranking(Vec<(Option<Attacker>, f64)>);

impl Ranking {
    pub(crate) fn new(visits: &[Visit], scores: &[Option<f64>]) -> Self {
        let counted = visits
            .iter()
            .zip(scores)
            .filter(|(visit, _)| visit.day >= WARM_UP);
        let mut scores: Vec<_> = counted
            .filter_map(|(visit, score)| Some((visit.attacker, (*score)?)))
            .collect();
        scores.sort_by(|a, b| a.1.total_cmp(&b.1));
        Self(scores)
    }

    pub(crate) fn of(&self, who: Option<Attacker>) -> Vec<f64> {
        self.0
            .iter()
            .filter(|(attacker, _)| *attacker == who)
            .map(|(_, score)| *score)
            .collect()
    }

    /// The highest threshold that stops 99% of each of these kinds.
    pub(crate) fn threshold(&self, kinds: &[Attacker]) -> f64 {
        let each = kinds
            .iter()
            .map(|kind| self.of(Some(*kind)))
            .map(|scores| scores[scores.len() / 100]);
        each.fold(f64::INFINITY, f64::min)
    }

    /// The percentage of an attacker's visits, or of good ones, that reach the threshold.
    pub(crate) fn challenged(&self, who: Option<Attacker>, threshold: f64) -> f64 {
        let scores = self.of(who);
        100.0 * scores.iter().filter(|score| **score >= threshold).count() as f64
            / scores.len() as f64
    }
}
