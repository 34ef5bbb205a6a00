//! The seeded fault test. `FAULT_HOLDS` gives its size and `FAULT_SEED` its choices.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use parking_lot::Mutex;

use super::checker::{Breach, Entry, Step, Story};
use super::clients::{Person, Progress};
use super::havoc::{Fault, wait_for_more};
use super::site::{NODES, Site};
use crate::support::{at_once, eventually};

/// How many people act at once.
const CROWD: usize = 8;

#[test]
#[ignore = "needs PostgreSQL and Redis Sentinel"]
fn every_promise_holds_through_a_storm_of_faults() {
    let setting =
        |name, default| std::env::var(name).map_or(default, |value| value.parse().expect(name));
    let (holds, seed) = (setting("FAULT_HOLDS", 100), setting("FAULT_SEED", 1) as u64);
    let (site, start) = (Site::start(), Instant::now());
    let (stories, struck) = run(&site, seed, |progress| {
        wreak_havoc(&site, progress, seed, holds)
    });
    println!(
        "seed {seed}, {} holds in {:.0?}\nfaults: {struck:?}",
        stories.len(),
        start.elapsed()
    );
    report(&stories);

    let breached: Vec<_> = stories
        .iter()
        .map(|it| (it.breaches(), it))
        .filter(|(found, _)| !found.is_empty())
        .collect();
    assert!(
        breached.is_empty(),
        "{} holds broke a promise, first {:#?}",
        breached.len(),
        breached[0]
    );
    let audit = site.nodes[0].lock().run(&["audit", "verify"]);
    assert_eq!(audit.code, 0, "{audit:?}");

    // A run in which little happened would pass for the wrong reason.
    let count = |state| {
        stories
            .iter()
            .filter(|story| ending(story).0 == state)
            .count()
    };
    assert!(stories.len() >= holds && struck.len() == Fault::ALL.len());
    assert!(
        count("released") * 2 > stories.len(),
        "most holds should be released"
    );
    for state in ["pending", "cancelled", "outcome_unknown"] {
        assert!(count(state) > 0, "no hold ended as {state}");
    }
}

/// The database takes the claim and forgets it, as one that lost writes would. The later write of
/// `released` still goes through, so the ledger alone looks right.
#[test]
#[ignore = "needs PostgreSQL and Redis Sentinel"]
fn the_checker_fails_when_the_claim_is_broken() {
    let site = Site::start();
    site.database.query(
        "CREATE FUNCTION forget() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN OLD; END';
         CREATE TRIGGER forget_claim BEFORE UPDATE ON holds FOR EACH ROW
             WHEN (NEW.state = 'outcome_unknown') EXECUTE FUNCTION forget();
         CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS
             $$BEGIN RETURN CASE WHEN (SELECT is_open FROM holds WHERE id = OLD.id) = 1 THEN NULL ELSE OLD END; END$$;
         CREATE TRIGGER keep_message BEFORE DELETE ON held FOR EACH ROW EXECUTE FUNCTION keep()",
    );
    let (stories, ()) = run(&site, 1, |progress| {
        wait_for_more("releases", &progress.released, 20)
    });
    let twice = stories
        .iter()
        .filter(|story| story.breaches().contains(&Breach::SentTwice))
        .count();
    println!(
        "{twice} of {} holds were sent more than once",
        stories.len()
    );
    assert!(twice > 0, "the checker found no hold that was sent twice");
}

/// Strikes with every fault, in rounds of shuffled order, until there have been enough holds.
fn wreak_havoc(
    site: &Site,
    progress: &Progress,
    seed: u64,
    holds: usize,
) -> BTreeMap<Fault, usize> {
    let (mut dice, mut struck) = (fastrand::Rng::with_seed(seed), BTreeMap::new());
    let calm = (holds / 200).clamp(5, 50);
    let mut round = Vec::new();
    wait_for_more("the first releases", &progress.released, calm);
    while struck.len() < Fault::ALL.len() || progress.started.load(SeqCst) < holds {
        if round.is_empty() {
            round.extend(Fault::ALL);
            dice.shuffle(&mut round);
        }
        let fault = round.pop().unwrap();
        fault.strike(site, progress, &mut dice);
        wait_for_more(
            &format!("releases after {fault:?}"),
            &progress.released,
            calm,
        );
        *struck.entry(fault).or_default() += 1;
    }
    struck
}

/// People come for as long as `meanwhile` runs. Gives their stories, complete with all three views.
fn run<T>(site: &Site, seed: u64, meanwhile: impl FnOnce(&Progress) -> T) -> (Vec<Story>, T) {
    /// Ends the run also when a thread panics.
    struct Ending<'a>(&'a Progress);
    impl Drop for Ending<'_> {
        fn drop(&mut self) {
            self.0.is_over.store(true, SeqCst);
        }
    }
    let (progress, people) = (Progress::default(), Mutex::new(Vec::new()));
    let come = || {
        let _ending = Ending(&progress);
        while !progress.is_over.load(SeqCst) {
            let mut person =
                Person::new(site, &progress, seed, progress.started.fetch_add(1, SeqCst));
            person.begin();
            people.lock().push(person);
        }
    };
    let result = std::thread::scope(|scope| {
        let _ending = Ending(&progress);
        (0..CROWD).for_each(|_| drop(scope.spawn(come)));
        meanwhile(&progress)
    });
    let next = || people.lock().pop();
    let stories = at_once(CROWD, |_| {
        std::iter::from_fn(next)
            .map(Person::finish)
            .collect::<Vec<_>>()
    });
    (complete(site, stories.concat()), result)
}

/// Adds the app's record and the ledger's.
fn complete(site: &Site, stories: Vec<Story>) -> Vec<Story> {
    let mut stories: HashMap<_, _> = stories
        .into_iter()
        .map(|story| (story.user.clone(), story))
        .collect();
    for arrival in site.app.arrivals.lock().drain(..) {
        stories
            .get_mut(&arrival.user)
            .expect("the app got a request that nobody made")
            .arrivals
            .push(arrival);
    }
    let rows = site
        .database
        .query("SELECT subject, id, state, id IN (SELECT id FROM held) FROM holds");
    for (number, row) in rows.lines().enumerate() {
        let [user, id, state, has_message] = row.split('|').collect::<Vec<_>>().try_into().unwrap();
        let story = stories
            .get_mut(user)
            .expect("the ledger has a hold that nobody made");
        if story.hold.as_deref() != Some(id) {
            assert_eq!(
                state, "pending",
                "a hold whose id never reached its owner has moved on"
            );
            continue;
        }
        // The proof is sealed, so a node has to read it.
        let mut admin = site.doors[number % NODES].1.clone();
        let read =
            || Some(admin.get(&format!("/v1/holds/{id}"))).filter(|answer| answer.status != 503);
        let sealed = eventually("a node to read a hold", read).expect(200).json();
        assert_eq!(
            sealed["state"], state,
            "a hold's row and its sealed record differ"
        );
        let has_proof = sealed["passed"][0] == "totp";
        story.entry = Some(Entry {
            state: state.to_owned(),
            has_proof,
            has_message: has_message == "t",
        });
    }
    stories.into_values().collect()
}

/// The ledger's state, and how often the app got the request.
fn ending(story: &Story) -> (&str, usize) {
    (
        story.entry.as_ref().map_or("missing", |entry| &entry.state),
        story.arrivals.len(),
    )
}

fn report(stories: &[Story]) {
    fn tally<T: Ord>(items: impl Iterator<Item = T>) -> BTreeMap<T, usize> {
        let mut counts = BTreeMap::new();
        items.for_each(|item| *counts.entry(item).or_default() += 1);
        counts
    }
    let exchanges = || stories.iter().flat_map(|story| &story.exchanges);
    println!(
        "(state, times received): {:?}",
        tally(stories.iter().map(ending))
    );
    println!(
        "answers: {:?}",
        tally(exchanges().map(|exchange| exchange.status))
    );
    println!(
        "requests to release: {}",
        exchanges()
            .filter(|exchange| exchange.step == Step::Release)
            .count()
    );
    let refusals = exchanges().filter(|exchange| exchange.status == Some(503));
    println!(
        "slowest 503: {:.1?}",
        refusals
            .map(|it| it.ended - it.began)
            .max()
            .unwrap_or_default()
    );
}
