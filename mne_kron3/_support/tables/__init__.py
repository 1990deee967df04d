"""Tables in text files, however a program or a spreadsheet saved them.

``pandas.read_csv`` must be told the separator, the decimal mark and the header, and
misreads in silence if told wrongly. So cells stay text until those are known. pandas is
imported only when a table is read.
"""
