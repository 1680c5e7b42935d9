"""The class of every JAX primitive, by name."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Each entry of the input appears exactly once among the entries of the output.
REARRANGING = _names("""
    reshape squeeze transpose rev concatenate stack copy name device_put sharding_constraint
    reshard layout_constraint relayout stage xla_metadata_value
""")
# Each entry of the output is an entry of the input.
SELECTING = REARRANGING | _names("broadcast_in_dim slice split unstack tile")
# The same, given the integer or boolean operands, or else it is a fill value.
MOVING = SELECTING | _names("pad gather dynamic_slice dynamic_update_slice scatter select_n")
SUMMING = _names("add add_any reduce_sum cumsum scatter-add")

SMOOTH_ENTRYWISE = _names("""
    add add_any sub neg mul div square integer_pow exp exp2 expm1 exp2m1 log log2 log1p log2p1
    logistic rsqrt sin cos tan sinpi cospi tanpi atan atanpi sinh cosh tanh asinh atanh erf erfc
    erf_inv lgamma digamma polygamma zeta igamma igammac igamma_grad_a regularized_incomplete_beta
    real imag conj complex fma fmuladd one_minus_square nextafter reduce_precision
""")
# Twice differentiable wherever the value is finite.
SMOOTH = (
    MOVING
    | SUMMING
    | SMOOTH_ENTRYWISE
    | _names("""
    dot_general ragged_dot_general conv_general_dilated fft polynomial reduce_prod cumprod
    cumlogsumexp reduce_window_sum scatter-sub scatter-mul broadcast_to symmetric_product cholesky
    cholesky_update triangular_solve tridiagonal_solve lu qr geqrf householder_product ormqr
    hessenberg tridiagonal optimization_barrier tie pin unpin with_memory_space_constraint
    random_gamma random_gamma_grad psum psum_invariant unreduced_psum all_gather
    all_gather_invariant all_gather_reduced all_to_all ragged_all_to_all ppermute pbroadcast
    pbroadcast_dynamic reduce_scatter unreduced_reduce_scatter pvary preduced reduced_vary_cast
    reduced_vary_cast_p vary_unreduced_cast vary_unreduced_cast_p dot_product_attention_fwd
    dot_product_attention_fwd_wrapper bcoo_dot_general bcoo_dot_general_sampled bcoo_extract
    bcoo_sort_indices bcoo_spdot_general bcoo_sum_duplicates bcoo_todense bcoo_transpose
    bcsr_dot_general bcsr_extract bcsr_todense coo_matmat coo_matvec coo_spmm coo_spmv coo_todense
    csr_matmat csr_matvec csr_spmm csr_spmv csr_todense todense spsolve
""")
)
# They work on integers, on no data, or only report: no kink starts here.
INERT = _names("""
    and or not xor pxor reduce_and reduce_or reduce_xor shift_left shift_right_arithmetic
    shift_right_logical clz population_count mulhi is_finite iota iota_2x32_shape empty empty2
    zeros_like stop_gradient axis_index platform_index dim_as_value dimension_size shape_assertion
    lu_pivots_to_permutation random_bits random_clone random_fold_in random_seed random_split
    random_unwrap random_wrap rng_bit_generator threefry2x32 threefry4x32 philox2x32 philox4x32
    to_edtype from_edtype create_token after_all debug_callback debug_print inspect_sharding
    check dce_sink unreachable
""")

COMPARING = _names("lt le gt ge eq ne lt_to le_to eq_to")
# Their value jumps. A cast does so only from floating point to integers.
JUMPING = COMPARING | _names("""
    sign signbit floor ceil round rem atan2 atan2pi argmax argmin convert_element_type
""")
# Continuous, but not twice differentiable everywhere.
KINKED = _names("""
    abs max min clamp reduce_max reduce_min cummax cummin reduce_window_max reduce_window_min
    scatter-max scatter-min sort top_k eigh svd sqrt cbrt pow asin acos asinpi acospi acosh
    bessel_i0e bessel_i1e
""")

INLINED = _names("jit call closed_call eval_jaxpr composite xla_metadata_call")
# They run as they are, to keep their rules for derivatives, and their body shows their kinks.
CUSTOM_RULES = _names("custom_jvp_call custom_vjp_call")
WRAPPING = CUSTOM_RULES | _names("custom_vmap_call remat2 call_hi_primitive")
LOOPING = _names("scan while cond custom_linear_solve")

# Their kinks cannot be seen or located.
REFUSED = _names("""
    pure_callback io_callback ffi_call call_exported call_hi_primitive_linearized
    custom_partitioning custom_lin custom_jvp_call_jaxpr linear_call create_linear remat_opt
    cudnn_fusion shard_map core_map bitcast_convert_type raw_bits approx_top_k reduce reduce_window
    select_and_gather_add select_and_scatter select_and_scatter_add eig schur geqp3 rng_uniform
    random_poisson pmax pmin pmax_scatter pmin_scatter unreduced_pmax unreduced_pmin psend precv
    scaled_dot scaled_matmul scaled_matmul_wrapper dot_product_attention_bwd
    dot_product_attention_bwd_wrapper dot_product_attention_fp8_bwd dot_product_attention_fp8_fwd
    dot_product_attention_fp8_bwd_wrapper dot_product_attention_fp8_fwd_wrapper new_ref empty_ref
    free_ref get swap addupdate freeze accum_grad_in_ref run_state new_box box_get box_set new_log
    log_extend log_read all_gather_start all_gather_done all_gather_reduced_start all_to_all_start
    all_to_all_done pbroadcast_start pbroadcast_done ppermute_start ppermute_done psum_start
    psum_done psum_invariant_start reduce_scatter_start reduce_scatter_done unreduced_psum_start
    unreduced_reduce_scatter_start bcoo_fromdense bcsr_fromdense coo_fromdense csr_fromdense
    dot_general_ext dynamic_update_slice_async_start dynamic_update_slice_async_done
""")

SUPPORTED = SMOOTH | INERT | JUMPING | KINKED | INLINED | WRAPPING | LOOPING
