use proptest::prelude::*;

use super::*;

fn hold(require: usize, review: bool) -> Hold {
    let about = Subject {
        require,
        ..Subject::default()
    };
    let mut hold = Hold::new(
        "h".into(),
        about,
        Time(0),
        Duration::from_secs(8),
        review.then_some(Duration::from_secs(9)),
    );
    hold.methods = vec![AuthMethod::Totp, AuthMethod::Email];
    hold
}

#[test]
fn a_proof_serves_its_own_hold_and_one_method_only() {
    let mut hold = hold(2, false);
    assert_eq!(
        hold.pass(Proof::assumed("other", "totp"), Time(1)),
        Err(State::Pending)
    );
    hold.pass(Proof::assumed("h", "totp"), Time(1)).unwrap();
    assert_eq!(
        hold.pass(Proof::assumed("h", "totp"), Time(1)),
        Err(State::Pending)
    );
    assert!(hold.claim(Time(1)).is_err());
    hold.pass(Proof::assumed("h", "email"), Time(1)).unwrap();
    assert_eq!(hold.state(Time(1)), State::Verified);
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn no_order_of_events_sends_twice_late_or_unapproved(
        review in any::<bool>(),
        events in prop::collection::vec((0..8u8, 0..900i64), 0..24),
    ) {
        let (mut hold, mut now, mut sent) = (hold(1, review), Time(0), 0);
        let (mut proven, mut approved, mut closed) = (false, false, false);
        for (event, gap) in events {
            now = Time(now.0 + gap);
            let verdict = |approved| Review { approved, by: "a".into(), note: String::new(), time: now };
            match event {
                0 | 1 => proven |= hold.pass(Proof::assumed("h", "totp"), now).is_ok(),
                2 => approved |= hold.decide(verdict(true)).is_ok(),
                3 => closed |= hold.decide(verdict(false)).is_ok() || (gap < 200 && hold.cancel("", now).is_ok()),
                _ => if let Ok(permit) = hold.claim(now) {
                    prop_assert!(proven && (approved || !review) && !closed && now < hold.expires);
                    sent += usize::from(event != 4);
                    match event {
                        4 => hold.unsent(permit, now),
                        5 => hold.delivered(permit.spend(), 200, now),
                        _ => {}
                    }
                },
            }
        }
        prop_assert!(sent <= 1);
    }
}
