//! `stepgate load`: a load test of one's own installation.

mod enrol;
mod users;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use url::Url;

use self::enrol::Enrolled;
use super::CommandError;
use super::client::Target;
use super::output::Output;
use crate::cli::load_test::stats::Report;
use crate::cli::load_test::template::Template;
use crate::cli::load_test::{self, Kind, Plan, Site, Workload, user};
use crate::server::options::parse_address;
use crate::util::clock::{DAY, MINUTE, parse_duration};
use crate::util::text::{decode_file, printable};

const RATES: std::ops::RangeInclusive<f64> = 0.1..=200_000.0;
const MAX_FILE: u64 = 256 << 20;
const COLUMNS: [&str; 9] = [
    "kind",
    "ok",
    "failed",
    "ok_per_second",
    "p50_ms",
    "p90_ms",
    "p99_ms",
    "p999_ms",
    "max_ms",
];
const EXAMPLE: &str = "A REQUEST is a method, a path and perhaps a form or JSON body. In it, {user} is the user's name, \
    {password} is STEPGATE_LOAD_PASSWORD, and {serial} counts the requests.\n\n\
    Against `stepgate demo`:\n  \
    stepgate load http://localhost:8080 --login 'POST /login username={user}&password=demo' \\\n    \
    --unguarded 200 'GET /home' --scored 50 'POST /transfer amount=5&to_account=cafe' --yes";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE, group = clap::ArgGroup::new("traffic").required(true).multiple(true))]
pub(super) struct Load {
    /// The public URL of an installation that is yours to test
    #[arg(value_parser = parse_url)]
    url: Url,
    /// Send RATE a second of a request that no route guards
    #[arg(long, num_args = 2, value_names = ["RATE", "REQUEST"], action = clap::ArgAction::Set, group = "traffic")]
    unguarded: Vec<String>,
    /// The same for a request that is scored and allowed
    #[arg(long, num_args = 2, value_names = ["RATE", "REQUEST"], action = clap::ArgAction::Set, group = "traffic")]
    scored: Vec<String>,
    /// The same for a request that is held, and is then verified by TOTP and released
    #[arg(long, num_args = 2, value_names = ["RATE", "REQUEST"], action = clap::ArgAction::Set, group = "traffic")]
    step_up: Vec<String>,
    /// Agree that scored and released requests reach the app, which will act on them
    #[arg(long)]
    yes: bool,
    /// How long to measure, up to a day
    #[arg(long, default_value = "10s", value_name = "TIME", value_parser = between(Duration::from_millis(1), DAY))]
    duration: Duration,
    /// How long to send before that, without counting
    #[arg(long, default_value = "1s", value_name = "TIME", value_parser = between(Duration::ZERO, MINUTE * 10))]
    warm_up: Duration,
    /// The time for a request or a whole step-up, from when it is due
    #[arg(long, default_value = "10s", value_name = "TIME", value_parser = between(Duration::from_millis(1), MINUTE * 10))]
    timeout: Duration,
    /// The most requests in flight, and so the most connections to each address
    #[arg(long, default_value = "64", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=10_000))]
    connections: u16,
    /// Connect here in place of the URL's host; with several, each user takes them in turn
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    connect: Vec<SocketAddr>,
    /// Trust this PEM certificate, in place of the system's authorities
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The app in which to enrol the users, if the gateway serves several
    #[arg(long)]
    app: Option<String>,
    #[command(flatten)]
    admin: Target,
    #[command(flatten)]
    users: users::Users,
}

fn parse_url(text: &str) -> Result<Url, &'static str> {
    let is_origin = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && url.as_str() == format!("{}/", url.origin().ascii_serialization())
    };
    Url::parse(text)
        .ok()
        .filter(is_origin)
        .ok_or("expected a URL with no path, such as https://staging.example.com")
}

fn between(least: Duration, most: Duration) -> impl Fn(&str) -> Result<Duration, String> + Clone {
    move |text| {
        let time = Some(parse_duration(text)?).filter(|time| (least..=most).contains(time));
        time.ok_or_else(|| format!("expected a time from {least:?} to {most:?}"))
    }
}

impl Load {
    pub(super) async fn run(self) -> Result<(), CommandError> {
        let plan = self.plan().await?;
        let [mut interrupt, mut terminate] = [
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        ];
        let enrolled = if self.step_up.is_empty() {
            None
        } else {
            Some(Enrolled::new(self.admin.connect()?, self.app.as_ref(), &plan.users).await?)
        };
        let count = plan.users.len();
        let length = self.warm_up + self.duration;
        writeln!(
            io::stderr(),
            "Sending to {} for {length:?}, as {count} user(s). Ctrl-C ends it early.",
            self.url
        )?;
        let stop = async {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        };
        let report = load_test::run(plan, stop)
            .await
            .map_err(CommandError::Failed);
        let shown = report.and_then(|report| {
            show(
                &report,
                Output {
                    is_json: self.admin.json,
                },
            )
        });
        if let Some(enrolled) = enrolled {
            enrolled.remove().await?;
        }
        shown
    }

    async fn plan(&self) -> Result<Plan, CommandError> {
        let given = [
            (Kind::Unguarded, &self.unguarded),
            (Kind::Scored, &self.scored),
            (Kind::StepUp, &self.step_up),
        ];
        let workloads = given
            .into_iter()
            .filter_map(|(kind, words)| Some(workload(kind, words.first()?, words.get(1)?)));
        let workloads: Vec<_> = workloads.collect::<Result<_, _>>()?;
        let is_guarded = workloads
            .iter()
            .any(|workload| workload.kind != Kind::Unguarded);
        if is_guarded && !self.yes {
            return Err(CommandError::Failed(format!(
                "every scored or released request really reaches the app behind {}, which will act on it; \
                 add --yes if that is safe",
                self.url
            )));
        }
        let step_ups = workloads
            .iter()
            .filter(|workload| workload.kind == Kind::StepUp)
            .map(|workload| workload.per_second)
            .sum();
        let needed = user::needed_for(step_ups, (self.warm_up + self.duration).as_secs_f64());
        let users = self.users.build(needed, &workloads)?;
        let ca = self.ca.as_deref().map(read_file).transpose()?;
        Ok(Plan {
            site: Site::new(&self.url, &self.connect, ca.as_deref())
                .await
                .map_err(CommandError::Failed)?,
            workloads,
            users,
            sign_in: self.users.login.clone(),
            warm_up: self.warm_up,
            duration: self.duration,
            timeout: self.timeout,
            connections: self.connections.into(),
        })
    }
}

fn workload(kind: Kind, rate: &str, request: &str) -> Result<Workload, CommandError> {
    let error_with = |help: &str| CommandError::Failed(format!("--{}: {help}", kind.name()));
    let per_second = rate.parse().ok().filter(|rate| RATES.contains(rate));
    let per_second = per_second.ok_or_else(|| {
        error_with(&format!(
            "expected a rate from {} to {} a second",
            RATES.start(),
            RATES.end()
        ))
    })?;
    Ok(Workload {
        kind,
        per_second,
        request: Template::parse(request).map_err(error_with)?,
    })
}

fn read_file(path: &Path) -> Result<String, CommandError> {
    let error_with =
        |cause: String| CommandError::Failed(format!("cannot read {}: {cause}", path.display()));
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path).map(|file| io::Read::take(file, MAX_FILE + 1));
    match file
        .and_then(|mut file| io::copy(&mut file, &mut bytes))
        .map_err(|error| error_with(error.to_string()))?
    {
        ..=MAX_FILE => {
            decode_file(&bytes).map_err(|it| error_with(format!("line {} is not text", it.line)))
        }
        _ => Err(error_with(format!(
            "it is larger than {} MiB",
            MAX_FILE >> 20
        ))),
    }
}

/// Prints the report, and fails if any request did.
fn show(report: &Report, output: Output) -> Result<(), CommandError> {
    if output.is_json {
        output.record(&json!(report))?;
    } else {
        tabulate(report, output)?;
    }
    match report.failed {
        0 => Ok(()),
        failed => Err(CommandError::Failed(format!(
            "{failed} request(s) or step-up(s) failed"
        ))),
    }
}

fn tabulate(report: &Report, output: Output) -> Result<(), CommandError> {
    let mut rows = Vec::new();
    for traffic in &report.traffic {
        rows.push(json!(traffic));
        for step in &traffic.steps {
            let mut row = json!(step);
            row.as_object_mut()
                .map(|row| row.insert("kind".to_owned(), json!(format!("  {}", step.step))));
            rows.push(row);
        }
    }
    output.table(&json!({"items": rows}), &COLUMNS)?;
    let mut stdout = io::stdout().lock();
    writeln!(stdout, "\n{:11}{:9}OUTCOME", "KIND", "COUNT")?;
    for traffic in &report.traffic {
        for it in &traffic.outcomes {
            writeln!(
                stdout,
                "{:11}{:<9}{}",
                traffic.kind,
                it.count,
                printable(&it.outcome, 200)
            )?;
        }
    }
    let lag = report.own_lag.p99_ms.unwrap_or_default();
    Ok(writeln!(
        stdout,
        "\nThe times include this command's own lag in sending, which was {lag} ms at p99."
    )?)
}
