//! How many good visits the published baseline challenges in order to stop 99% of each kind of attacker.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::indexing_slicing)]

mod baseline;
mod dice;
mod ranking;
mod traffic;
mod world;

fn main() {
    let visits = traffic::generate(1, 2000);
    let ranking = ranking::Ranking::new(&visits, &baseline::scores(&visits));
    println!("{} visits", visits.len());
    for kind in traffic::ATTACKERS {
        println!("{kind:?}: {:.1}%", ranking.challenged(None, ranking.threshold(&[kind])));
    }
}
