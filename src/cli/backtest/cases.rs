//! The cases that a team keeps beside its policy, in `NAME.test.yaml`.

mod expect;
mod step;

use std::path::Path;
use std::sync::Arc;

use self::expect::Found;
use self::step::{Step, StepReader};
use super::{Simulator, request};
use crate::policy::diagnostic::Report;
use crate::policy::item::{Item, Reader};
use crate::policy::{App, files};
use crate::providers::geoip::Atlas;

/// How a file's cases came out.
pub(crate) struct Results {
    /// Each case's name, and whether it passed.
    pub(crate) cases: Vec<(String, bool)>,
    /// Points at the first expectation of each case that was not met.
    pub(crate) failures: Option<Report>,
}

struct TestCase<'a> {
    name: String,
    steps: Vec<Step<'a>>,
}

/// Runs the cases in a file, unless it has errors.
pub(crate) fn run(path: &Path, app: &Arc<App>, atlas: &Atlas) -> Result<Results, Report> {
    let text = files::read_text(path)
        .map_err(|cause| Report::whole(path, cause, "start it with `cases:`"))?;
    let reader = Reader::new(path, &text);
    reader.read(path, |root| read(root, app, atlas).map(drop))?;
    let mut cases = Vec::new();
    let ran = reader.read(path, |root| {
        cases.extend(
            read(root, app, atlas)?
                .iter()
                .map(|case| (case.name.clone(), case.run(app).is_some())),
        );
        Some(())
    });
    Ok(Results {
        cases,
        failures: ran.err(),
    })
}

fn read<'a>(root: Item<'a>, app: &Arc<App>, atlas: &Atlas) -> Option<Vec<TestCase<'a>>> {
    root.section(&["cases"])?.required("cases", |item| {
        item.non_empty_list(|item| TestCase::read(item, app, atlas))
    })
}

impl<'a> TestCase<'a> {
    fn read(item: Item<'a>, app: &Arc<App>, atlas: &Atlas) -> Option<Self> {
        let section = item.section(&["name", "requests"])?;
        let name = section.required("name", Item::literal).map(str::to_owned);
        let mut reader = StepReader::new(app, atlas);
        let requests = section.required_item("requests")?;
        let steps = requests.non_empty_list(|item| reader.step(item))?;
        let is_checked = steps.iter().any(|step| step.expect.is_some());
        requests.require(
            is_checked,
            "this case expects nothing",
            "add `expect:` to one of its requests",
        )?;
        Some(Self { name: name?, steps })
    }

    fn run(&self, app: &Arc<App>) -> Option<()> {
        let mut simulator = Simulator::new(app);
        for step in &self.steps {
            let mut event = step.event.clone();
            for round in 1..=step.repeat {
                let found = match request::matches(app, &event, step.head.as_ref()) {
                    Ok(matches) => simulator.simulate(&event, &matches, Found::of),
                    Err(cause) => Found::refused(cause),
                };
                if let Some(expect) = &step.expect {
                    let round = if step.repeat > 1 {
                        format!(", in round {round}")
                    } else {
                        String::new()
                    };
                    expect.check(&found, &format!("{}{round}", self.name))?;
                }
                event.time = event.time + step.gap;
            }
        }
        Some(())
    }
}
