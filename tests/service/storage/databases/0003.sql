-- A dump of a database of version 0003: one capture done and tagged, one queued. It must open for ever.
BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL,
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0003');
CREATE TABLE analyses (
	id INTEGER NOT NULL,
	capture_id VARCHAR NOT NULL,
	receiver VARCHAR NOT NULL,
	requested BOOLEAN NOT NULL,
	state VARCHAR NOT NULL,
	idempotency_key VARCHAR,
	result JSON,
	error VARCHAR,
	created_at DATETIME NOT NULL,
	finished_at DATETIME, cancel_tones BOOLEAN DEFAULT 1 NOT NULL,
	PRIMARY KEY (id),
	FOREIGN KEY(capture_id) REFERENCES captures (id),
	UNIQUE (idempotency_key)
);
INSERT INTO "analyses" VALUES(1,'20261220-041344-de05e509','joint',1,'done',NULL,'{"receiver": "joint", "recording": "20261220-041344-de05e509/capture.sigmf-meta", "simulated": true, "samples": 7328, "sample_rate_hz": 1000000.0, "packets_sent": 2, "packets_found": 2, "packets_missed": 0, "packets_cut": 0, "packets_repeated": 0, "packets_with_errors": 0, "packet_error_rate": 0.0, "bits": 3520, "bit_errors": 0, "bit_errors_squared": 0, "bit_errors_worst": 0, "ber": 0.0, "ber_with_missed": 0.0, "mse": {"h": null, "g": null, "phase": 0.019266054201718036, "combined": null}, "hcrlb": {"h": 0.0004422779158235168, "g": 0.0010146367399540346, "phase": 0.053159685202773206, "combined": null}, "mse_over_hcrlb_db": {"h": null, "g": null, "phase": -4.407896227398392, "combined": null}, "mse_reference": "data-aided", "mse_packets": 2, "mse_bursts": 2, "measured": {"snr_db": 16.423589244622036, "first_hop_snr_db": 184.43167664741554, "second_hop_snr_db": 16.340248471267916, "cfo_hz": -1.084919219121324, "relay_cfo_hz": -8.227542245054895, "clock_offset_ppm": 1.3319165645953035, "phase_noise": 3.3321861678814457e-06, "evm_db": -15.3244851975269, "level_dbfs": -21.57218475068161, "clipped_fraction": 0.0, "compression_db": 0.049104188794870746}, "channels": {"h": [[0.9992296142336469, 0.023484386384227292]], "g": [[0.010446976694506756, 0.0013340767574533067], [-1.2319980646269783e-05, 0.009928516959440028], [0.9626811214874385, -0.020564949658977937], [-0.0034148944858670097, 0.3298917805534866], [0.10703794671442184, -0.0003778996634048156]], "relay_noise": 3.6043946405654447e-19, "noise": 0.02274249746829501, "phase_noise": 1.4432715715884115e-06, "relay_power": 0.9791810548288751, "cfo": -4.253285621675119e-05, "relay_cfo": 0.0001553584233086616}, "flags": [], "notes": ["No MSE for the channels: the reference takes 3 packets."], "diagnosis": null}',NULL,'2026-12-20 04:13:44.486084','2026-12-20 04:14:13.326109',0);
INSERT INTO "analyses" VALUES(2,'20261220-041413-fc956293','joint',1,'queued',NULL,NULL,NULL,'2026-12-20 04:14:13.559932',NULL,1);
CREATE TABLE captures (
	number INTEGER NOT NULL,
	id VARCHAR NOT NULL,
	state VARCHAR NOT NULL,
	origin VARCHAR NOT NULL,
	label VARCHAR NOT NULL,
	campaign_id VARCHAR,
	idempotency_key VARCHAR,
	fingerprint VARCHAR,
	request JSON NOT NULL,
	settings JSON,
	attempt INTEGER NOT NULL,
	cancel_reason VARCHAR,
	error VARCHAR,
	created_at DATETIME NOT NULL,
	started_at DATETIME,
	finished_at DATETIME, seed BIGINT,
	PRIMARY KEY (number),
	UNIQUE (id),
	UNIQUE (idempotency_key)
);
INSERT INTO "captures" VALUES(1,'20261220-041344-de05e509','done','radios','fixture',NULL,'00cd443ae49b296ac7c1e0c60092c957d1051501f134050124f44e67256099c6','1b7480baf752ecf666973b4957d8bbb338604eb3e82b82289fab65bcedecac18','{"label": "fixture", "link": {"preset": null, "carriers": null, "cp": null, "guard_carriers": null, "pilots": null, "constellation": null, "data_symbols": null, "h_taps": null, "g_taps": null, "gap": null}, "packets": 2, "continuous": false, "seed": 1, "receivers": ["joint"], "frequency_hz": null, "offset_hz": null, "sample_rate_hz": null, "source_gain_db": null, "relay_rx_gain_db": null, "relay_gain_db": null, "destination_gain_db": null, "relay_mode": null, "added_phase_noise": 0.0, "simulation": {}}','{"link": {"carriers": 64, "cp": 16, "guard_carriers": true, "pilots": 8, "constellation": "qpsk", "data_symbols": 20, "h_taps": null, "g_taps": null, "gap": 16}, "packets": 2, "seed": 1, "frequency_hz": 2410000000.0, "offset_hz": 40000000.0, "sample_rate_hz": 1000000.0, "relay_mode": "stream", "source_gain_db": -30.0, "relay_rx_gain_db": 30.0, "relay_gain_db": -30.0, "destination_gain_db": 30.0, "added_phase_noise": 0.0, "air": {}}',1,NULL,NULL,'2026-12-20 04:13:44.228204','2026-12-20 04:13:44.910737','2026-12-20 04:14:13.371742',1);
INSERT INTO "captures" VALUES(2,'20261220-041413-fc956293','queued','radios','',NULL,'23806234f116fdfbed6b0b87976df458604ba21c21448870d0d9e1acded6b6fb','9cfebf10792ac871067551e5de607b9b94685767353e50c0dbbfa712af5f5798','{"label": "", "link": {"preset": null, "carriers": null, "cp": null, "guard_carriers": null, "pilots": null, "constellation": null, "data_symbols": null, "h_taps": null, "g_taps": null, "gap": null}, "packets": 2, "continuous": false, "seed": 2, "receivers": ["joint"], "frequency_hz": null, "offset_hz": null, "sample_rate_hz": null, "source_gain_db": null, "relay_rx_gain_db": null, "relay_gain_db": null, "destination_gain_db": null, "relay_mode": null, "added_phase_noise": 0.0, "simulation": {}}',NULL,0,NULL,NULL,'2026-12-20 04:14:13.558433',NULL,NULL,2);
CREATE TABLE packets (
	analysis_id INTEGER NOT NULL,
	position INTEGER NOT NULL,
	"index" INTEGER NOT NULL,
	start BIGINT NOT NULL,
	status VARCHAR NOT NULL,
	bit_errors INTEGER,
	snr_db FLOAT,
	evm_db FLOAT,
	cfo_hz FLOAT,
	PRIMARY KEY (analysis_id, position),
	FOREIGN KEY(analysis_id) REFERENCES analyses (id)
)
 WITHOUT ROWID

;
INSERT INTO "packets" VALUES(1,0,1,1327,'found',0,16.24,-15.39,-0.7);
INSERT INTO "packets" VALUES(1,1,2,3667,'found',0,16.62,-15.26,-1.5);
CREATE TABLE recordings (
	capture_id VARCHAR NOT NULL,
	attempt INTEGER NOT NULL,
	path VARCHAR NOT NULL,
	status VARCHAR NOT NULL,
	samples BIGINT NOT NULL,
	partial_reason VARCHAR,
	PRIMARY KEY (capture_id, attempt),
	FOREIGN KEY(capture_id) REFERENCES captures (id)
);
INSERT INTO "recordings" VALUES('20261220-041344-de05e509',1,'20261220-041344-de05e509/capture.sigmf-meta','whole',7328,NULL);
CREATE TABLE tags (
	capture_id VARCHAR NOT NULL,
	tag VARCHAR NOT NULL,
	PRIMARY KEY (capture_id, tag),
	FOREIGN KEY(capture_id) REFERENCES captures (id)
);
INSERT INTO "tags" VALUES('20261220-041344-de05e509','fig 3');
CREATE INDEX ix_captures_state ON captures (state);
CREATE INDEX ix_captures_campaign_id ON captures (campaign_id);
CREATE INDEX ix_analyses_capture_id ON analyses (capture_id);
CREATE INDEX ix_analyses_state ON analyses (state);
CREATE INDEX ix_tags_tag ON tags (tag);
CREATE INDEX ix_captures_slot ON captures (campaign_id, seed, label);
COMMIT;
