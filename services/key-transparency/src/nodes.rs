//! The nodes of the akd tree.

use akd::{
    AzksValue, NodeLabel,
    tree_node::{TreeNode, TreeNodeType},
};
use anyhow::{Context, bail};
use qpc_runtime::Fault;
use sqlx::PgConnection;

struct Row {
    label: Vec<u8>,
    kind: i16,
    first_epoch: i64,
    last_epoch: i64,
    parent: Vec<u8>,
    left_child: Option<Vec<u8>>,
    right_child: Option<Vec<u8>>,
    hash: Vec<u8>,
}

/// The nodes that exist among `labels`, in no order.
pub(crate) async fn read(
    connection: &mut PgConnection,
    labels: &[NodeLabel],
) -> Result<Vec<TreeNode>, Fault> {
    // LIMIT holds the plan to one index probe per label. A connection keeps its plan, and one that
    // was made while the table was small would otherwise go on scanning all of it.
    let rows = sqlx::query_as!(
        Row,
        "SELECT n.label, n.kind, n.first_epoch, n.last_epoch, n.parent, n.left_child, n.right_child,
                n.hash
         FROM unnest($1::bytea[]) AS w (label),
         LATERAL (SELECT * FROM key_transparency.nodes WHERE label = w.label LIMIT 1) n",
        &labels.iter().copied().map(encode_label).collect::<Vec<_>>(),
    );
    rows.fetch_all(connection).await?.into_iter().map(|row| Ok(row.into_node()?)).collect()
}

pub(crate) async fn write(connection: &mut PgConnection, nodes: &[TreeNode]) -> sqlx::Result<()> {
    fn column<T>(nodes: &[TreeNode], field: impl Fn(&TreeNode) -> T) -> Vec<T> {
        nodes.iter().map(field).collect()
    }
    sqlx::query!(
        "INSERT INTO key_transparency.nodes
             (label, kind, first_epoch, last_epoch, parent, left_child, right_child, hash)
         SELECT * FROM unnest($1::bytea[], $2::smallint[], $3::bigint[], $4::bigint[], $5::bytea[],
                              $6::bytea[], $7::bytea[], $8::bytea[])
         ON CONFLICT (label) DO UPDATE SET
             first_epoch = excluded.first_epoch, last_epoch = excluded.last_epoch,
             parent = excluded.parent, left_child = excluded.left_child,
             right_child = excluded.right_child, hash = excluded.hash",
        &column(nodes, |node| encode_label(node.label)),
        &column(nodes, |node| kind(node.node_type)),
        &column(nodes, |node| node.min_descendant_epoch.cast_signed()),
        &column(nodes, |node| node.last_epoch.cast_signed()),
        &column(nodes, |node| encode_label(node.parent)),
        column(nodes, |node| node.left_child.map(encode_label)) as _,
        column(nodes, |node| node.right_child.map(encode_label)) as _,
        &column(nodes, |node| node.hash.0.to_vec()),
    )
    .execute(connection)
    .await
    .map(drop)
}

pub(crate) fn encode_label(label: NodeLabel) -> Vec<u8> {
    let used = label.label_val.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    [&label.label_len.to_be_bytes()[2..], &label.label_val[..used]].concat()
}

pub(crate) fn decode_label(bytes: &[u8]) -> anyhow::Result<NodeLabel> {
    const DAMAGED: &str = "a label in the directory's tree is damaged";
    let (length, used) = bytes.split_first_chunk().context(DAMAGED)?;
    let mut value = [0; 32];
    value.get_mut(..used.len()).context(DAMAGED)?.copy_from_slice(used);
    let length = u16::from_be_bytes(*length);
    anyhow::ensure!(length <= 256 && used.last() != Some(&0), DAMAGED);
    Ok(NodeLabel::new(value, length.into()))
}

fn kind(node_type: TreeNodeType) -> i16 {
    match node_type {
        TreeNodeType::Leaf => 1,
        TreeNodeType::Root => 2,
        TreeNodeType::Interior => 3,
    }
}

impl Row {
    fn into_node(self) -> anyhow::Result<TreeNode> {
        let node_type = match self.kind {
            1 => TreeNodeType::Leaf,
            2 => TreeNodeType::Root,
            3 => TreeNodeType::Interior,
            other => bail!("a node in the directory's tree has the unknown kind {other}"),
        };
        let hash = self.hash[..].try_into().context("a hash in the directory's tree is damaged")?;
        Ok(TreeNode {
            label: decode_label(&self.label)?,
            node_type,
            min_descendant_epoch: self.first_epoch.cast_unsigned(),
            last_epoch: self.last_epoch.cast_unsigned(),
            parent: decode_label(&self.parent)?,
            left_child: self.left_child.as_deref().map(decode_label).transpose()?,
            right_child: self.right_child.as_deref().map(decode_label).transpose()?,
            hash: AzksValue(hash),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_of_any_length_is_stored_short_and_read_back_whole() {
        let leaf = NodeLabel::new([0xa5; 32], 256);
        assert_eq!(encode_label(leaf.get_prefix(12)), [0, 12, 0xa5, 0xa0]);
        for label in (0..=256).map(|length| leaf.get_prefix(length)) {
            assert_eq!(decode_label(&encode_label(label)).unwrap(), label);
        }
        assert!(decode_label(&[1]).is_err());
        assert!(decode_label(&[1; 35]).is_err());
    }
}

#[cfg(test)]
mod fuzz {
    use super::*;

    #[test]
    fn a_label_has_one_stored_form_and_fits_its_value() {
        let leaf = NodeLabel::new([0xa5; 32], 256);
        let samples = [0, 12, 256].map(|length| encode_label(leaf.get_prefix(length)));
        qpc_fuzz::fuzz("node-label", &samples, |bytes| {
            let Ok(label) = decode_label(bytes) else { return false };
            assert!(label.label_len <= 256);
            assert_eq!(encode_label(label), bytes);
            true
        });
    }
}
