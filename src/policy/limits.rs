//! How much a policy may ask of the gateway. They are the same for every file in a process.

use std::sync::OnceLock;

use clap::{ArgMatches, Args, Command, FromArgMatches};

use crate::util::limits::{count, size};

/// The commands that read policies, and so take these flags.
const COMMANDS: [&str; 6] = ["run", "demo", "check", "test", "explain", "backtest"];

static LIMITS: OnceLock<PolicyLimits> = OnceLock::new();

// The upper ends keep the recursion of the CEL parser and of evaluation within their stacks.
#[derive(Args)]
#[command(next_help_heading = "Limits of policies")]
pub(super) struct PolicyLimits {
    /// Size of a policy file, and of each file that it includes
    #[arg(long, env = "STEPGATE_MAX_POLICY_BYTES", default_value = "4MiB", value_name = "SIZE", value_parser = size(1..=1 << 30))]
    pub(super) max_policy_bytes: usize,
    /// Values in a policy file once its YAML aliases are expanded
    #[arg(long, env = "STEPGATE_MAX_POLICY_VALUES", default_value = "500000", value_name = "N", value_parser = count(1..=1 << 30))]
    pub(super) max_policy_values: usize,
    /// Length of one expression, up to 64KiB
    #[arg(long, env = "STEPGATE_MAX_EXPRESSION_BYTES", default_value = "4KiB", value_name = "SIZE", value_parser = size(1..=64 << 10))]
    pub(super) max_expression_bytes: usize,
    /// Nesting of one expression, up to 128
    #[arg(long, env = "STEPGATE_MAX_EXPRESSION_DEPTH", default_value = "48", value_name = "N", value_parser = count(1..=128))]
    pub(super) max_expression_depth: usize,
    /// Steps in one evaluation of an expression
    #[arg(long, env = "STEPGATE_MAX_EXPRESSION_COST", default_value = "200000", value_name = "N", value_parser = count(1..=1 << 30))]
    pub(super) max_expression_cost: usize,
}

/// Gives a subcommand the flags, if it reads policies.
pub(crate) fn offer(command: Command) -> Command {
    if COMMANDS.contains(&command.get_name()) {
        PolicyLimits::augment_args(command)
    } else {
        command
    }
}

/// Applies the flags of the chosen subcommand. Call it before any policy is read.
pub(crate) fn adopt(matches: &ArgMatches) {
    if let Some((_, matches)) = matches
        .subcommand()
        .filter(|(name, _)| COMMANDS.contains(name))
    {
        LIMITS.get_or_init(|| PolicyLimits::from_matches(matches));
    }
}

pub(super) fn current() -> &'static PolicyLimits {
    LIMITS.get_or_init(|| {
        PolicyLimits::from_matches(&offer(Command::new("run")).get_matches_from(["run"]))
    })
}

impl PolicyLimits {
    fn from_matches(matches: &ArgMatches) -> Self {
        Self::from_arg_matches(matches).unwrap_or_else(|error| error.exit())
    }
}
