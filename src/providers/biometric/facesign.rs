//! FaceSign: a hosted session, judged by the reports of its nodes.

mod flow;

use bytes::Bytes;
use http::Method;
use serde_json::{Value, json};

use self::flow::{CONFIRMED, DENIED, REFERENCE_KEY};
use super::wire::{HttpRequest, SessionParams, at, id, list, text, with_json};
use crate::domain::biometric::check::Check;
use crate::domain::biometric::evidence::{
    Concern, Evidence, Finding, Liveness, Match, Quality, excerpt,
};
use crate::policy::biometric::Provider;
use crate::policy::biometric::overrides::{Level, LivenessMethod};
use crate::util::http_client::segment;

const VERSION: (&str, &str) = ("facesign-version", "2024-12-18");

pub(super) fn start_request(
    provider: &Provider,
    check: &Check,
    params: &SessionParams<'_>,
) -> HttpRequest {
    let known = [("email", &check.email), (REFERENCE_KEY, &check.reference)];
    let provided: Value = known
        .into_iter()
        .filter_map(|(key, value)| Some((key, value.as_deref()?)))
        .collect();
    let body = json!({
        "clientReferenceId": check.id,
        "metadata": {"app": check.app, "action": params.about.action},
        "providedData": provided,
        "videoAIAnalysisEnabled": check.rules.level == Level::Critical,
        "flow": flow::flow(check, params.about),
    });
    with_json(
        provider
            .bearer(Method::POST, "/sessions")
            .header(VERSION.0, VERSION.1),
        &body,
    )
}

pub(super) fn fetch_request(provider: &Provider, session: &str) -> HttpRequest {
    provider
        .bearer(Method::GET, &format!("/sessions/{}", segment(session)))
        .header(VERSION.0, VERSION.1)
        .body(Bytes::new())
}

/// `None` while the session, or an analysis that the level waits for, is still running.
pub(crate) fn parse(check: &Check, response: &Value) -> Option<Finding> {
    let session = at(response, "/session");
    let is_ours = Some(text(session, "/id")) == check.session.as_deref()
        && at(session, "/settings/clientReferenceId")
            .as_str()
            .is_none_or(|id| id == check.id);
    let status = text(session, "/status");
    if !is_ours || !matches!(status, "complete" | "incomplete") {
        return None;
    }
    let report = SessionReport(at(session, "/report"));
    let mut evidence = Evidence {
        quality: if status == "complete" {
            report.quality(check)
        } else {
            Quality::Interrupted
        },
        liveness: if report.last("liveness_detection") == "livenessDetected" {
            Liveness::Live
        } else {
            Liveness::Unknown
        },
        face: report.face(check),
        // From `high` up the person also has to answer the avatar.
        method: Some(if check.rules.level >= Level::High {
            LivenessMethod::Hybrid
        } else {
            LivenessMethod::Passive
        }),
        concern: report.concern(check),
        flags: Vec::new(),
        model: id(session, "/version"),
        details: report.details(),
    };
    let is_clean = evidence.quality == Quality::Good
        && evidence.liveness == Liveness::Live
        && evidence.face != Match::Other;
    let is_provisional = report.is_analysing(check);
    if is_clean && evidence.concern <= Some(Concern::Review) && check.rules.level == Level::Critical
    {
        if is_provisional {
            return None;
        }
        if !report.is_analysed() {
            evidence.concern = Some(Concern::Review);
        }
    }
    Some(Finding {
        has_code: check.email.is_some(),
        is_provisional,
        ..evidence.into()
    })
}

/// Nodes are found by their type, and the most severe report of a node counts.
struct SessionReport<'a>(&'a Value);

impl<'a> SessionReport<'a> {
    fn nodes(&self, kind: &str) -> impl DoubleEndedIterator<Item = &'a Value> {
        list(self.0, "/nodeReports")
            .iter()
            .filter(move |node| text(node, "/type") == kind)
    }

    fn last(&self, kind: &str) -> &'a str {
        self.nodes(kind)
            .next_back()
            .map_or("", |node| text(node, "/outcome"))
    }

    fn any(&self, kind: &str, outcome: &str) -> bool {
        self.nodes(kind)
            .any(|node| text(node, "/outcome") == outcome)
    }

    fn reached(&self, node: &str) -> bool {
        self.any("conversation", node)
            || self
                .nodes("conversation")
                .any(|report| text(report, "/nodeId") == node)
    }

    /// Every step of the flow has to have been passed, in the flow's order.
    fn quality(&self, check: &Check) -> Quality {
        let reason = self.nodes("liveness_detection").next_back().map(|node| {
            match text(node, "/inconclusiveReason") {
                "" => text(node, "/report/inconclusiveReason"),
                reason => reason,
            }
        });
        match self.last("liveness_detection") {
            "livenessDetected" => {}
            "noFace" => return Quality::NoFace,
            "inconclusive" if matches!(reason, Some("timeout" | "provider_error")) => {
                return Quality::Interrupted;
            }
            "inconclusive" => return Quality::Poor,
            _ => return Quality::Interrupted,
        }
        if check.reference.is_some() && self.last("face_compare") == "imageUnavailable" {
            return Quality::Poor;
        }
        let lacks_yes = check.rules.level >= Level::High && !self.reached(CONFIRMED);
        let lacks_code = check.email.is_some() && self.last("two_factor_email") != "verified";
        if lacks_yes || lacks_code {
            Quality::Interrupted
        } else {
            Quality::Good
        }
    }

    /// The scale of `similarity` is not documented, so the vendor's verdict stands.
    fn face(&self, check: &Check) -> Match {
        let is_other = |node: &Value| match text(node, "/outcome") {
            "match" => at(node, "/report/isMatch") == false,
            outcome => outcome == "noMatch",
        };
        match self.last("face_compare") {
            _ if self.nodes("face_compare").any(is_other) => Match::Other,
            _ if check.reference.is_none() => Match::NotAsked,
            "match" => Match::Strong,
            _ => Match::Unknown,
        }
    }

    fn concern(&self, check: &Check) -> Option<Concern> {
        let is_elsewhere = |node: &Value| {
            let used = at(node, "/report/email")
                .as_str()
                .zip(check.email.as_deref());
            used.is_some_and(|(used, own)| !used.trim().eq_ignore_ascii_case(own))
        };
        let is_faked = self.any("liveness_detection", "deepfakeDetected")
            || text(self.0, "/deepfakeDetection/verdict") == "manipulated";
        let found = [
            (is_faked, Concern::Deepfake),
            (
                self.evaluations().any(|it| it == "highFraudRisk"),
                Concern::Block,
            ),
            (self.reached(DENIED), Concern::Denied),
            (
                self.any("two_factor_email", "failed_unverified"),
                Concern::Refused,
            ),
            (
                self.nodes("two_factor_email").any(is_elsewhere),
                Concern::Refused,
            ),
            (self.evaluations().any(|it| it != "normal"), Concern::Review),
        ];
        found
            .into_iter()
            .find_map(|(holds, concern)| holds.then_some(concern))
    }

    /// The criteria are open-ended, and may be keyed or listed.
    fn evaluations(&self) -> impl Iterator<Item = &'a str> {
        let analysis = at(self.0, "/videoAIAnalysis");
        let keyed = analysis
            .as_object()
            .into_iter()
            .flat_map(|criteria| criteria.values());
        let criteria = keyed
            .chain(list(analysis, ""))
            .flat_map(|item| std::iter::once(item).chain(list(item, "")));
        criteria.filter_map(|criterion| at(criterion, "/evaluation").as_str())
    }

    /// The states of the video analysis and of the deepfake analysis. Empty if none is given.
    fn analyses(&self) -> [&'a str; 2] {
        let deepfake = at(self.0, "/deepfakeDetectionStatus");
        [
            text(self.0, "/videoAIAnalysisStatus"),
            deepfake.as_str().unwrap_or(text(deepfake, "/state")),
        ]
    }

    fn is_analysing(&self, check: &Check) -> bool {
        let [video, _] = self.analyses();
        let is_awaited = check.rules.level == Level::Critical
            && video.is_empty()
            && self.evaluations().next().is_none();
        is_awaited || self.analyses().contains(&"pending")
    }

    fn is_analysed(&self) -> bool {
        self.analyses()
            .iter()
            .all(|state| matches!(*state, "succeeded" | ""))
    }

    /// Neither the transcript nor any link to media is kept.
    fn details(&self) -> Value {
        let node = |node: &Value| {
            json!([
                at(node, "/nodeId"),
                at(node, "/outcome"),
                at(node, "/report/similarity")
            ])
        };
        excerpt(&json!({
            "nodes": list(self.0, "/nodeReports").iter().map(node).collect::<Value>(),
            "analysis": at(self.0, "/videoAIAnalysis"),
            "deepfake": at(self.0, "/deepfakeDetection"),
        }))
    }
}
