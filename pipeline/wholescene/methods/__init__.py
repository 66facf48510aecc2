"""The methods: kernels composed over the chunked engine."""
