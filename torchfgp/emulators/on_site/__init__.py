"""`OnSiteEmulator`: one Gaussian process at each measured site (Huang, Gramacy, Binois and Libraschi)."""
