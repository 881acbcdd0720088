//! How many whole nodes a stripe or a quorum can lose. Status, placement and the balancer must agree on it.

/// `nodes` has the node of each shard or voter that is up, and `needed` of those must stay. It assumes the worst: the
/// nodes that hold the most fail first. Zero also if too few are left already.
pub fn survivable_node_losses<Node: Ord>(nodes: impl IntoIterator<Item = Node>, needed: u32) -> u32 {
    let mut nodes = Vec::from_iter(nodes);
    nodes.sort_unstable();
    let mut shares = Vec::from_iter(nodes.chunk_by(Node::eq).map(<[Node]>::len));
    shares.sort_unstable();
    let mut left = nodes.len();
    let survived = shares.iter().rev().take_while(|share| {
        left -= **share;
        left >= needed as usize
    });
    survived.count() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fullest_nodes_fail_first() {
        for (nodes, needed, losses) in [
            ("abcd", 3, 1),
            ("abaa", 3, 0),
            ("abcdef", 4, 2),
            ("abcabc", 4, 1),
            ("abcdea", 4, 1),
            ("aab", 1, 1),
            ("aab", 2, 0),
            ("ab", 3, 0),
            ("", 1, 0),
        ] {
            assert_eq!(survivable_node_losses(nodes.chars(), needed), losses, "{needed} of {nodes}");
        }
    }
}
