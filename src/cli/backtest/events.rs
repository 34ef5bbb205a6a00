//! Reads events from tables and decision logs.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::event::{self, Event, Label, UserBehaviour};
use super::log::{self, Log};
use super::progress::Progress;
use crate::domain::place::Place;
use crate::domain::risk::agent::Agent;
use crate::inspect::field::{Field, Typed};
use crate::inspect::number::Format;
use crate::policy::App;
use crate::policy::route::SIGN_IN;
use crate::providers::geoip::Atlas;
use crate::table::times::{self, Order, Readings, Times};
use crate::table::{self, Cell, Column, Diagnostics, Row, Table};

const TIME: Column = &[
    "time",
    "timestamp",
    "datetime",
    "eventtime",
    "logintimestamp",
    "date",
];
const USER: Column = &["user", "username", "userid"];
const ADDRESS: Column = &["ip", "ipaddress", "clientip", "sourceip", "remoteaddr"];
const AGENT: Column = &["useragent", "useragentstring", "httpuseragent"];
const DEVICE: Column = &["device", "deviceid"];
const SESSION: Column = &["session", "sessionid"];
pub(super) const LABEL: Column = &["label"];
const ACTION: Column = &["action"];
const IS_FRAUD: Column = &["isfraud", "isaccounttakeover"];
const IS_SUCCESS: Column = &["loginsuccessful"];
/// These describe the event, even where a route has a field of the same name.
const RESERVED: [Column; 8] = [TIME, USER, ADDRESS, AGENT, DEVICE, SESSION, LABEL, ACTION];
/// Entries in each cache of parsed values. A full one starts again.
const MAX_CACHED: usize = 1 << 20;

#[derive(clap::Args)]
#[group(id = "reading")]
pub(crate) struct Options {
    #[command(flatten)]
    pub(super) table: table::Options,
    #[command(flatten)]
    times: times::Options,
    /// The decimal mark in a CSV file, where a number such as 1,234 leaves it open
    #[arg(long, value_name = "MARK", value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// The state folder whose key opens the fields in a decision log [default: the one that the log is in]
    #[arg(long, env = "STEPGATE_STATE", value_name = "DIR")]
    pub(crate) state: Option<PathBuf>,
    /// Labels for a decision log: rows of `decision` and `label`
    #[arg(long, value_name = "FILE")]
    pub(super) labels: Option<PathBuf>,
}

/// Gathers events for some policies of one app. The first says how names are folded.
pub(crate) struct Reader<'a> {
    pub(super) apps: &'a [&'a App],
    pub(super) options: &'a Options,
    atlas: &'a Atlas,
    pub(crate) events: Vec<Event>,
    pub(crate) diagnostics: Diagnostics,
    /// Some events are from a decision log.
    pub(crate) has_log: bool,
    pub(super) progress: Progress,
    names: HashSet<Rc<str>>,
    agents: HashMap<String, Arc<Agent>>,
    places: HashMap<IpAddr, Arc<Place>>,
}

impl<'a> Reader<'a> {
    pub(crate) fn read(
        paths: &[PathBuf],
        apps: &'a [&'a App],
        atlas: &'a Atlas,
        options: &'a Options,
    ) -> Self {
        let mut reader = Self {
            apps,
            options,
            atlas,
            events: Vec::new(),
            diagnostics: Diagnostics::default(),
            has_log: false,
            progress: Progress::new("reading", None),
            names: HashSet::default(),
            agents: HashMap::default(),
            places: HashMap::default(),
        };
        let mut log = Log::new(options, &mut reader.diagnostics);
        for path in paths {
            for file in log::files(path, &mut reader.diagnostics) {
                reader.file(&file, &mut log);
            }
        }
        log.finish(options, &mut reader.diagnostics);
        reader.progress.clear();
        reader
    }

    fn file(&mut self, path: &Path, log: &mut Log) {
        let table = Table::open(
            path,
            self.options.table,
            &[TIME, USER, ADDRESS],
            &mut self.diagnostics,
        );
        let Some(mut table) = table else { return };
        if table
            .peek(&mut self.diagnostics)
            .is_some_and(log::is_record)
        {
            self.has_log = true;
            return log.read(path, table, self);
        }
        let before = (self.events.len(), self.diagnostics.faults());
        let mut times = Times::new(&self.options.times);
        let mut month_first = Vec::new();
        while let Some(row) = table.row(&mut self.diagnostics) {
            match self
                .time(&row, &mut times)
                .and_then(|time| Ok((self.event(&row, time)?, time.1)))
            {
                Ok((event, other)) => {
                    if other != event.time {
                        month_first.push((self.events.len(), other));
                    }
                    self.events.push(event);
                }
                Err(cause) => self.diagnostics.fault(row.line, cause),
            }
            self.progress.step();
        }
        if before == (self.events.len(), self.diagnostics.faults()) {
            self.diagnostics.note("empty", 0, "it has no events");
        }
        if times.order(&mut self.diagnostics) == Order::Mdy {
            for (index, time) in month_first {
                if let Some(event) = self.events.get_mut(index) {
                    event.time = time;
                }
            }
        }
    }

    fn time(&mut self, row: &Row, times: &mut Times) -> Result<Readings, String> {
        row.required(TIME, |text| match row.text(&["date"]) {
            // The date and the time of day have a column each.
            Some(date) if text.find(':').is_some_and(|at| at <= 2) && date != text => {
                times.read(row.line, &format!("{date} {text}"), &mut self.diagnostics)
            }
            _ => times.read(row.line, text, &mut self.diagnostics),
        })
    }

    fn event(&mut self, row: &Row, (time, _): Readings) -> Result<Event, String> {
        row.cell(USER).map(Cell::identifier).transpose()?;
        let user = row.required(USER, |name| self.user(name))?;
        let is_success = row.flag(IS_SUCCESS)?;
        let action = match row.parse(ACTION, |name| event::action(self.apps, name))? {
            None if is_success.is_some() => SIGN_IN,
            action => action.ok_or("`action` is missing or empty")?,
        };
        let address = row.required(ADDRESS, address)?;
        let user_agent = row.text(AGENT);
        if user_agent.is_none() {
            self.diagnostics
                .note("agent", row.line, "there is no `user_agent`");
        }
        let agent = self.agent(user_agent.unwrap_or_default());
        let by_flag = row
            .flag(IS_FRAUD)?
            .map(|is_fraud| if is_fraud { Label::Fraud } else { Label::Legit });
        let label = row.parse(LABEL, Label::parse)?.or(by_flag);
        Ok(Event {
            credentials: Default::default(),
            time,
            action: self.name(action),
            address,
            place: self.place(row, address)?,
            device: event::identify(row.cell(DEVICE).map(Cell::identifier).transpose()?, &agent),
            session: row
                .text(SESSION)
                .map(|name| event::identify(Some(name), &agent)),
            fields: self.fields(row, action),
            engine_verdicts: Box::default(),
            label,
            behaviour: UserBehaviour::of(label, is_success == Some(false)),
            user,
            agent,
        })
    }

    /// The row's own country, city and network come before the databases'.
    fn place(&mut self, row: &Row, address: IpAddr) -> Result<Arc<Place>, String> {
        let known = |column| row.text(column).filter(|text| *text != "-");
        let country = match known(&["country", "countrycode"]) {
            Some(code)
                if code.len() != 2 || !code.bytes().all(|byte| byte.is_ascii_alphabetic()) =>
            {
                let note = format_args!("`{code}` is not a country code, and was not used");
                self.diagnostics.note("country", row.line, note);
                None
            }
            country => country,
        };
        let asn = row.parse(&["asn"], |text| match text {
            "-" => Ok(0),
            _ => text
                .trim_start_matches("AS")
                .trim_end_matches(".0")
                .parse()
                .map_err(|_| "expected a whole number"),
        })?;
        if self.places.len() >= MAX_CACHED {
            self.places.clear();
        }
        let cached = self.places.get(&address);
        if let (Some(place), None, None) = (cached, country, asn) {
            return Ok(Arc::clone(place));
        }
        let mut place = self.atlas.locate(address);
        if country.is_none() && asn.is_none() {
            return Ok(Arc::clone(
                self.places.entry(address).or_insert(Arc::new(place)),
            ));
        }
        if let Some(country) = country {
            // The database's city stays if it is in that country. A position without one counts for less.
            if !place.country.eq_ignore_ascii_case(country) {
                place.city.clear();
            }
            place.country = country.to_ascii_uppercase();
            place.city = known(&["city"]).map_or(place.city, str::to_owned);
        }
        place.asn = asn.unwrap_or(place.asn);
        Ok(Arc::new(place))
    }

    /// A field stands under `fields`, or in a column of its own name or of the app's name for it.
    fn fields(&mut self, row: &Row, action: &str) -> Box<[(Rc<str>, Typed)]> {
        let mut found: Vec<(Rc<str>, Typed)> = Vec::new();
        for field in self
            .apps
            .iter()
            .flat_map(|app| event::routes(app, action))
            .flat_map(|route| &route.fields)
        {
            if found.iter().any(|(name, _)| **name == field.name) {
                continue;
            }
            let under = |prefix: &str, name: &str| {
                let key = table::key(name);
                let is_reserved = prefix.is_empty()
                    && RESERVED.iter().any(|column| column.first() == Some(&&*key));
                row.cells.iter().find(|cell| {
                    cell.heading.key.strip_prefix(prefix) == Some(&key) && !is_reserved
                })
            };
            let names = [field.name.as_str(), field.from.as_str()];
            match ["fields", ""]
                .iter()
                .find_map(|prefix| names.iter().find_map(|name| under(prefix, name)))
            {
                Some(cell) => found.push((self.name(&field.name), self.typed(row, cell, field))),
                None if field.default.is_none() => {
                    let note = format_args!(
                        "there is no `{}`, so its rules count the stricter way",
                        field.name
                    );
                    self.diagnostics.note("field", row.line, note);
                }
                None => {}
            }
        }
        found.into()
    }

    /// A JSON text is what the client typed. A cell is a number as a spreadsheet shows it.
    fn typed(&mut self, row: &Row, cell: &Cell, field: &Field) -> Typed {
        let as_typed = || Typed {
            text: cell.text.clone(),
            is_number: cell.is_number,
        };
        if row.is_json || !field.kind.is_numeric() {
            return as_typed();
        }
        let mark = self.options.decimal.as_ref().map(|it| {
            if it == "point" {
                Format::Point
            } else {
                Format::Comma
            }
        });
        match cell.number(mark.or(field.format)) {
            Ok(number) => Typed {
                text: number.to_string(),
                is_number: true,
            },
            Err(help) => {
                self.diagnostics.note(
                    help,
                    row.line,
                    cell.error_message(format_args!("scored the stricter way: {help}")),
                );
                as_typed()
            }
        }
    }

    pub(super) fn user(&mut self, spelling: &str) -> Result<Rc<str>, &'static str> {
        let name = self
            .apps
            .first()
            .and_then(|app| app.identity.canonical(spelling));
        name.map(|name| self.name(&name))
            .ok_or("a name has 1 to 256 bytes and no control characters")
    }

    pub(super) fn name(&mut self, text: &str) -> Rc<str> {
        if let Some(name) = self.names.get(text) {
            return Rc::clone(name);
        }
        let name = Rc::<str>::from(text);
        self.names.insert(Rc::clone(&name));
        name
    }

    pub(super) fn agent(&mut self, text: &str) -> Arc<Agent> {
        if self.agents.len() >= MAX_CACHED {
            self.agents.clear();
        }
        if let Some(agent) = self.agents.get(text) {
            return Arc::clone(agent);
        }
        let agent = Arc::new(Agent::parse(text, ""));
        self.agents.insert(text.to_owned(), Arc::clone(&agent));
        agent
    }
}

/// Log tools add a port, and write IPv4 in its IPv6 form.
pub(crate) fn address(text: &str) -> Result<IpAddr, &'static str> {
    let address = text
        .parse::<IpAddr>()
        .or_else(|_| text.parse::<SocketAddr>().map(|socket| socket.ip()));
    address
        .map(|address| address.to_canonical())
        .map_err(|_| "expected an IP address")
}
