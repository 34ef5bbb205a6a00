//! Calls to outside services that must not be lost.

use std::sync::Arc;

use crate::node::Node;

pub(crate) fn start(_node: &Arc<Node>) {}
