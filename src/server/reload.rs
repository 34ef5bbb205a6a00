//! Reloads policies and GeoIP databases when their files change, and logs the result.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::policy::{Loader, Snapshot, lints};
use crate::providers::geoip::Atlas;
use crate::server::node::Node;
use crate::util::clock::Time;
use crate::util::watch;

pub(super) fn watch(node: &Arc<Node>, path: &Path, mut loader: Loader) -> io::Result<()> {
    announce(node, &node.policy.load());
    let [loaded, refused] =
        ["ok", "error"].map(|result| node.metrics.reloads.with(["policy", result]));
    let geo_refused = node.metrics.reloads.with(["geoip", "error"]);
    Atlas::watch(Arc::clone(&node.atlas), move || {
        geo_refused.inc();
    })?;
    let node = Arc::clone(node);
    watch::spawn("policy", &[path.to_owned()], move || {
        let Some(reloaded) = loader.poll() else {
            return;
        };
        if let Some(snapshot) = reloaded.snapshot {
            node.policy.store(Arc::clone(&snapshot));
            announce(&node, &snapshot);
            loaded.inc();
        }
        let errors: Vec<_> = reloaded.errors.iter().map(ToString::to_string).collect();
        for line in errors.iter().flat_map(|error| error.lines()) {
            tracing::error!("policy reload failed; keeping the last good policy: {line}");
        }
        if !errors.is_empty() {
            refused.inc();
        }
        node.metrics.policy_broken.set(errors.len() as i64);
        node.status.policy.lock().fault =
            (!errors.is_empty()).then(|| (errors.join("\n"), Time::now()));
    })
}

fn announce(node: &Node, snapshot: &Snapshot) {
    node.status.policy.lock().loaded = Time::now();
    node.fraud.policy_loaded(snapshot);
    node.metrics.policy_info.clear();
    for app in &snapshot.apps {
        node.metrics
            .policy_info
            .with([&app.name, &app.version])
            .set(1);
        tracing::info!(
            app = app.name,
            version = app.version,
            routes = app.routes.len(),
            "policy loaded"
        );
        let deployment = lints::Deployment {
            blind_signals: node.atlas.load().blind_spots(&app.signals),
            has_trusted_proxy: !node.options.trusted_proxy.is_empty(),
            has_mail: node.mailer.is_some(),
        };
        for warning in lints::warnings(app, &deployment) {
            tracing::warn!(app = app.name, "{warning}");
        }
    }
}
