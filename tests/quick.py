"""The sample that ``scripts/test --quick`` runs: the first case of each test, unless that test is slow.

A new test joins it by itself. Name one here if it takes over three seconds.
"""

#: These run for every built-in part of their kind.
WHOLE = {
    "test_the_four_outputs_agree_and_positive_means_one",
    "test_a_frame_depends_on_the_seed_the_stream_and_its_number_alone",
}
SLOW = {
    "test_a_cluster_from_the_shell_needs_the_same_ncsim_on_its_workers_alone",
    "test_a_committed_point_comes_out_again",
    "test_a_compiled_decoder_follows_its_iterations",
    "test_a_dataset_is_its_stored_paths_in_a_file_a_copy_and_a_campaign",
    "test_a_demapper_runs_in_a_mode_or_is_refused_by_name",
    "test_a_graph_gives_the_eager_results_and_is_traced_once",
    "test_a_killed_worker_changes_no_count_on_the_stand_in_or_the_link",
    "test_a_link_gains_from_it_and_from_passes_and_runs_in_a_graph_and_after_saving",
    "test_a_notebook_runs_and_holds_its_pictures",
    "test_a_packet_that_underflows_in_sionnas_decoder_is_still_decoded",
    "test_a_rician_channel_matches_the_closed_form_on_one_worker_and_on_two",
    "test_a_saved_link_goes_on_in_a_new_process",
    "test_a_user_fades_as_if_all_had_its_speed_and_its_delay_spread",
    "test_auto_gives_the_true_gradient_and_numba_refuses",
    "test_both_precisions_give_the_same_error_rates",
    "test_corrected_curves_start_anew_beside_their_old_counts_and_the_others_go_on",
    "test_extrinsic_llrs_point_at_the_codeword_without_its_own_llr",
    "test_gradients_match_finite_differences",
    "test_gradients_reach_a_block_from_its_neighbours",
    "test_help_refusals_reports_and_finished_runs_load_neither_tensorflow_nor_dask",
    "test_kill_9_at_several_moments_loses_only_the_unit_in_flight",
    "test_more_passes_decode_more_packets",
    "test_outputs_stay_finite_from_minus_30_db_to_no_noise",
    "test_parts_that_are_not_edited_resume_in_a_new_process",
    "test_replicas_never_repeat_each_others_draws",
    "test_sionnas_codes_decode_llrs_that_would_overflow_them",
    "test_stopping_going_on_and_going_back_compute_nothing_twice",
    "test_the_benchmark_runs",
    "test_the_examples_run",
    "test_the_real_link_survives_kill_9_and_ctrl_c_quietly",
    "test_the_script_draws_a_figure_and_resumes",
    "test_the_tensorflow_form_is_exported_and_runs_without_ncsim",
    "test_umi_runs_with_its_sizes_and_without_its_path_loss_in_any_drop",
    "test_xla_keeps_frames_whole_when_it_cuts_a_batch",
}


def sample(items):
    """Return those of pytest's items."""
    firsts = {(item.path, item.originalname): item for item in reversed(items)}
    chosen = {item for item in firsts.values() if item.originalname not in SLOW}
    return [item for item in items if item in chosen or item.originalname in WHOLE]
