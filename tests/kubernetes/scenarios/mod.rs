//! What the reconciler must do, whichever `Driver` gives it its objects.

pub mod bad_manifests;
pub mod children;
pub mod claims;
pub mod data;
pub mod day_two;
pub mod growth;
pub mod manual;
pub mod node_faults;
pub mod swaps;
pub mod teardown;

/// Makes a test of every scenario, for one driver.
macro_rules! tests_for {
    ($driver:expr) => {
        $crate::scenarios::tests_for!($driver;
            bad_manifests::bad_manifests_are_refused_with_the_field_and_the_fix,
            bad_manifests::an_invalid_edit_harms_nothing_that_runs,
            children::children_are_restored_when_deleted_or_edited,
            children::a_settled_cluster_sees_no_writes,
            children::servers_meet_the_restricted_profile,
            claims::a_claim_is_shared_expanded_retained_and_deleted,
            claims::a_mount_outlives_every_pod_of_weft,
            data::the_quickstart_is_ready_within_a_minute,
            data::a_tree_and_a_gibibyte_outlive_a_data_pod_and_the_leader,
            day_two::a_pool_scales_out_spreads_its_data_and_scales_in,
            day_two::a_rollout_goes_pod_by_pod_and_one_that_fails_can_be_reverted,
            day_two::a_drain_takes_no_more_than_the_data_survives,
            growth::a_file_system_grows_and_its_data_outlives_its_objects,
            manual::the_manual_stores_a_tree_and_hands_out_a_credential,
            node_faults::node_that_stops_is_replaced_with_no_command_typed,
            node_faults::node_that_is_cut_off_does_no_harm_when_it_returns,
            swaps::an_annotation_replaces_the_first_metadata_server,
            swaps::an_annotated_data_server_is_swapped_although_the_operator_dies,
            teardown::data_and_claims_hold_a_deletion_until_they_are_gone
        );
    };
    ($driver:expr; $($module:ident::$scenario:ident),+) => {$(
        #[test]
        #[ignore = "needs a cluster: make test-kubernetes"]
        fn $scenario() {
            $crate::scenarios::$module::$scenario($driver);
        }
    )+};
}

pub(crate) use tests_for;
