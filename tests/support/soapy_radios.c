/* Stands in for libhackrf or librtlsdr: each call goes to soapy_radios.py, by its name. */
long (*answer)(const char *name, long *arguments, double real);

#define PASS(name)                                                  \
  long name(long a, long b, long c, long d, long e, double real) { \
    return answer(#name, (long[]){a, b, c, d, e}, real);            \
  }
#define HACKRF(name) PASS(hackrf_##name)
#define RTLSDR(name) PASS(rtlsdr_##name)

/* These two also run as the process exits, when Python is gone. */
int hackrf_init(void) { return 0; }
int hackrf_exit(void) { return 0; }
const char *hackrf_board_id_name(int id) { return "HackRF One"; }
const char *hackrf_error_name(int code) { return "HACKRF_ERROR_LIBUSB"; }
const char *rtlsdr_get_device_name(int index) { return "Generic RTL2832U"; }

HACKRF(board_id_read) HACKRF(board_partid_serialno_read) HACKRF(close)
HACKRF(compute_baseband_filter_bw) HACKRF(compute_baseband_filter_bw_round_down_lt)
HACKRF(device_list) HACKRF(device_list_free) HACKRF(device_list_open) HACKRF(is_streaming)
HACKRF(open_by_serial) HACKRF(set_amp_enable) HACKRF(set_antenna_enable)
HACKRF(set_baseband_filter_bandwidth) HACKRF(set_freq) HACKRF(set_lna_gain)
HACKRF(set_sample_rate) HACKRF(set_txvga_gain) HACKRF(set_vga_gain) HACKRF(si5351c_read)
HACKRF(start_rx) HACKRF(start_tx) HACKRF(stop_rx) HACKRF(stop_tx) HACKRF(version_string_read)

RTLSDR(cancel_async) RTLSDR(close) RTLSDR(get_center_freq) RTLSDR(get_device_count)
RTLSDR(get_device_usb_strings) RTLSDR(get_freq_correction) RTLSDR(get_index_by_serial)
RTLSDR(get_sample_rate) RTLSDR(get_tuner_gain) RTLSDR(get_tuner_gains) RTLSDR(get_tuner_type)
RTLSDR(open) RTLSDR(read_async) RTLSDR(reset_buffer) RTLSDR(set_agc_mode) RTLSDR(set_bias_tee)
RTLSDR(set_center_freq) RTLSDR(set_direct_sampling) RTLSDR(set_freq_correction)
RTLSDR(set_offset_tuning) RTLSDR(set_sample_rate) RTLSDR(set_testmode)
RTLSDR(set_tuner_bandwidth) RTLSDR(set_tuner_gain) RTLSDR(set_tuner_gain_mode)
RTLSDR(set_tuner_if_gain)
