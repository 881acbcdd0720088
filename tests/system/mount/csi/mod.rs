//! The node plugin and the mounter, called as a kubelet would call them.

mod node;
mod rules;
mod succession;
