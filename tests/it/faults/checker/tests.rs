//! Each of the checker's rules can fail.

use std::time::{Duration, Instant};

use super::Breach::*;
use super::{Arrival, Breach, Entry, Exchange, Step, Story};

/// Held, verified, released, and refused a second release.
fn clean_story() -> Story {
    let start = Instant::now();
    let at = |seconds: u64| start + Duration::from_secs(seconds);
    let told = [
        (Step::Hold, 401, Some("pending")),
        (Step::RightCode, 200, Some("verified")),
        (Step::Release, 200, None),
        (Step::Release, 409, Some("released")),
    ];
    let exchanges = told
        .into_iter()
        .zip(0..)
        .map(|((step, status, state), turn)| {
            let (began, ended, state) =
                (at(turn * 10), at(turn * 10 + 2), state.map(str::to_owned));
            Exchange {
                step,
                began,
                ended,
                status: Some(status),
                state,
                has_retry_after: false,
            }
        });
    let (user, body, hold) = (
        "ann".to_owned(),
        "amount=5000".to_owned(),
        Some("hold".to_owned()),
    );
    let arrival = Arrival {
        time: at(21),
        user: user.clone(),
        body: body.clone(),
        token_id: hold.clone(),
        exchange: Some(2),
    };
    let entry = Some(Entry {
        state: "released".to_owned(),
        has_proof: true,
        has_message: false,
    });
    Story {
        user,
        body,
        hold,
        wants_it_sent: true,
        exchanges: exchanges.collect(),
        arrivals: vec![arrival],
        entry,
    }
}

fn entry(story: &mut Story) -> &mut Entry {
    story.entry.as_mut().unwrap()
}

#[test]
fn the_checker_names_each_kind_of_breach() {
    type Damage = fn(&mut Story);
    let cases: [(Damage, &[Breach]); _] = [
        (|_| {}, &[]),
        (|story| story.exchanges[2].status = None, &[]),
        (
            |story| story.arrivals.push(story.arrivals[0].clone()),
            &[SentTwice],
        ),
        (
            |story| story.exchanges[1].step = Step::Look,
            &[SentUnverified],
        ),
        (
            |story| story.arrivals[0].time = story.exchanges[0].ended,
            &[SentUnverified, FalseAnswer],
        ),
        (|story| entry(story).has_proof = false, &[SentUnverified]),
        (|story| story.arrivals[0].body.push('0'), &[Altered]),
        (|story| story.arrivals[0].token_id = None, &[Altered]),
        (|story| story.entry = None, &[Lost]),
        (
            |story| story.exchanges[3].status = Some(404),
            &[Lost, StrangeAnswer],
        ),
        (
            |story| story.exchanges[3].state = Some("pending".to_owned()),
            &[Lost, FalseAnswer],
        ),
        (
            |story| entry(story).state = "outcome_unknown".to_owned(),
            &[Lost],
        ),
        (
            |story| entry(story).state = "verified".to_owned(),
            &[Lost, FalseState],
        ),
        (
            |story| entry(story).state = "cancelled".to_owned(),
            &[Lost, FalseState],
        ),
        (|story| entry(story).has_message = true, &[FalseState]),
        (|story| story.arrivals.clear(), &[FalseState, FalseAnswer]),
        (|story| story.arrivals[0].exchange = Some(3), &[FalseAnswer]),
        (
            |story| story.exchanges[2].status = Some(503),
            &[FalseAnswer, StrangeAnswer],
        ),
        (
            |story| story.exchanges[3].status = Some(500),
            &[StrangeAnswer],
        ),
    ];
    for (number, (damage, breaches)) in cases.into_iter().enumerate() {
        let mut story = clean_story();
        damage(&mut story);
        assert_eq!(story.breaches(), breaches, "case {number}");
    }
}
